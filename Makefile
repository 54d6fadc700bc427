# make demo        share Nursery with 100 recipients and trace a leak
# make psql        the same, then a prompt on that database
# make test        the test suite; PYTEST_ARGS='-k queue' narrows it
# make lint        ruff, mypy and pgspot
# make paper       reproduce the paper's tables
# make attacks     measure tracing under attack
# make bench       measure speed and size; ARGS passes options to any of these three
#
# Those install what they need (sandbox/setup.sh) and use throwaway clusters. These need only make and PGXS:
#
# make install     into the PostgreSQL of PG_CONFIG, under DESTDIR if it is set; make uninstall undoes it
# make dist        a source archive of the last commit, in dist/
# make deb         a Debian package, in dist/
# make clean       remove what was built, except .venv

PG_CONFIG ?= pg_config
export PG_CONFIG

# libpq would follow these to another server, even when it is given a throwaway cluster's socket.
unexport PGHOSTADDR PGSERVICE

BUILD ?= build
VERSION := $(shell sed -n "s/^default_version = '\(.*\)'/\1/p" extension/dpfp.control)
BIN := .venv/bin

all install uninstall:
	$(MAKE) --no-print-directory -f extension/pgxs.mk BUILD='$(BUILD)' DPFP_VERSION=$(VERSION) $@

setup:
	@sandbox/setup.sh dev

demo: setup
	@$(BIN)/python -m sandbox.demo

psql: setup
	@$(BIN)/python -m sandbox.demo --prompt

test: setup
	$(BIN)/python -m pytest $(PYTEST_ARGS)

# dpfp_run_queue() commits, which a SET clause would forbid. pgspot still checks that its body qualifies every name.
lint:
	@sandbox/setup.sh dev experiments
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(MAKE) --no-print-directory all
	$(BIN)/pgspot --ignore-lang plpython3u --proc-without-search-path 'extschema.dpfp_run_queue(refresh boolean)' \
	  $(BUILD)/dpfp--$(VERSION).sql $(wildcard extension/dpfp--*--*.sql)

paper attacks bench:
	@sandbox/setup.sh dev experiments
	$(BIN)/python -m experiments.$@ $(ARGS)

dist:
	mkdir -p dist
	git archive --prefix=dpfp-$(VERSION)/ --output=dist/dpfp-$(VERSION).tar.gz HEAD

deb:
	extension/deb.sh $(VERSION)

clean:
	rm -rf build dist plpython/*.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find experiments plpython sandbox tests -name __pycache__ -prune -exec rm -r {} +

.PHONY: all install uninstall setup demo psql test lint paper attacks bench dist deb clean
