# Builds and installs the extension through PGXS. Run from the project root, by the Makefile.

PG_CONFIG ?= pg_config
BUILD ?= build
VERSION_SQL := $(BUILD)/dpfp--$(shell sed -n "s/^default_version = '\(.*\)'/\1/p" extension/dpfp.control).sql

# The order matters at both ends only: tables come before what reads them, and privileges come last.
SQL_FIRST := sql/tables.sql sql/call.sql sql/views.sql
SQL_LAST := sql/privileges.sql
SQL := $(SQL_FIRST) $(filter-out $(SQL_FIRST) $(SQL_LAST),$(sort $(wildcard sql/*.sql))) $(SQL_LAST)
PYTHON_FILES := $(patsubst plpython/%,%,$(wildcard $(addprefix plpython/dpfp/,*.py core/*.py server/*.py)))

VPATH = $(CURDIR)
MODULEDIR = extension
DATA = extension/dpfp.control $(wildcard extension/dpfp--*--*.sql)
DATA_built = $(VERSION_SQL)
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)

$(VERSION_SQL): $(SQL)
	mkdir -p $(BUILD)
	cat $(SQL) > $@

# The package goes beside the server's own files, where dpfp.package_path() finds it whichever Python the server embeds.
install: install-python
install-python:
	for file in $(PYTHON_FILES); do \
	  $(MKDIR_P) "$(DESTDIR)$(datadir)/dpfp-python/$$(dirname $$file)" && \
	  $(INSTALL_DATA) plpython/$$file "$(DESTDIR)$(datadir)/dpfp-python/$$file" || exit 1; \
	done

uninstall: uninstall-python
uninstall-python:
	rm -rf '$(DESTDIR)$(datadir)/dpfp-python'

.PHONY: install-python uninstall-python
