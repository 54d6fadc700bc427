# make demo        share Nursery with 100 recipients and trace a leak
# make psql        the same, then a prompt on that database
# make test        the test suite; PYTEST_ARGS='-k queue' narrows it, and PG=18 runs it on another PostgreSQL
# make lint        ruff, mypy and pgspot
# make paper       reproduce the paper's tables
# make attacks     measure tracing under attack
# make utility     measure how right realistic copies and corrected answers are
# make audit       try to tell neighbouring tables apart from their copies, and so test each stated epsilon
# make bench       measure speed and size; ARGS passes options to any of these five
# make wheel       the dpfp command and the analyst's library, in dist/
#
# Those install what they need (sandbox/setup.sh) and use throwaway clusters. These need only make and PGXS:
#
# make install     into the PostgreSQL of PG_CONFIG, under DESTDIR if it is set; make uninstall undoes it
# make dist        a source archive of the last commit, in dist/
# make deb         a Debian package, in dist/
# make clean       remove what was built, except .venv

PG_CONFIG ?= pg_config

# PG=15 is Debian's package. Later versions are downloaded, and with 18 comes 16, to test pg_upgrade from.
ifeq ($(origin PG),command line)
ifeq ($(PG),15)
PG_CONFIG := /usr/lib/postgresql/15/bin/pg_config
else
PG_CONFIG := $(CURDIR)/.venv/postgresql/$(PG)/bin/pg_config
DOWNLOADS := $(PG) $(if $(filter 18,$(PG)),16)
endif
endif
export PG_CONFIG

# libpq would follow these to another server, even when it is given a throwaway cluster's socket.
unexport PGHOSTADDR PGSERVICE

BUILD ?= build
VERSION := $(shell sed -n "s/^default_version = '\(.*\)'/\1/p" extension/dpfp.control)
BIN := .venv/bin
WORKERS ?= 2

# dpfp_run_queue() commits, which a SET clause would forbid. pgspot still checks that its body qualifies every name.
PGSPOT := $(BIN)/pgspot --ignore-lang plpython3u --proc-without-search-path 'extschema.dpfp_run_queue(refresh boolean)'

all install uninstall:
	$(MAKE) --no-print-directory -f extension/pgxs.mk BUILD='$(BUILD)' DPFP_VERSION=$(VERSION) $@

setup:
	@$(if $(DOWNLOADS),PG_CONFIG=pg_config) sandbox/setup.sh dev $(EXTRAS)
	@sandbox/download.sh $(DOWNLOADS)

lint paper attacks utility audit bench: EXTRAS := experiments

demo: setup
	@$(BIN)/python -m sandbox.demo

psql: setup
	@$(BIN)/python -m sandbox.demo --prompt

# Each worker has clusters of its own. Some tests run make, which must not inherit this one's options.
test: setup
	MAKEFLAGS= $(BIN)/python -m pytest --numprocesses=$(WORKERS) --dist=loadfile $(PYTEST_ARGS)

# PS015 is about CREATE OR REPLACE VIEW, which PostgreSQL allows an update for the extension's own views only.
lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(MAKE) --no-print-directory all
	$(PGSPOT) $(BUILD)/dpfp--$(VERSION).sql
	$(PGSPOT) --ignore PS015 $(BUILD)/dpfp--*--$(VERSION).sql

paper attacks utility audit bench: setup
	$(BIN)/python -m experiments.$@ $(ARGS)

dist:
	mkdir -p dist
	git archive --prefix=dpfp-$(VERSION)/ --output=dist/dpfp-$(VERSION).tar.gz HEAD

wheel: setup
	$(BIN)/pip wheel --quiet --no-deps --no-build-isolation --wheel-dir dist .

deb:
	extension/deb.sh $(VERSION)

clean:
	rm -rf build dist plpython/*.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find experiments plpython sandbox tests -name __pycache__ -prune -exec rm -r {} +

.PHONY: all install uninstall setup demo psql test lint paper attacks utility audit bench dist wheel deb clean
