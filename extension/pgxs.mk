# Builds and installs the extension through PGXS. The Makefile runs this, and sets PG_CONFIG, BUILD and DPFP_VERSION.

VERSION_SQL := $(BUILD)/dpfp--$(DPFP_VERSION).sql

# The order matters at both ends only: tables come before what reads them, and privileges come last.
SQL_FIRST := sql/tables/0.1.0.sql $(sort $(wildcard sql/tables/0.2.0/*.sql)) sql/call.sql sql/views.sql
SQL_LAST := sql/privileges.sql
SQL := $(SQL_FIRST) $(filter-out $(SQL_FIRST) $(SQL_LAST),$(sort $(wildcard sql/*.sql))) $(SQL_LAST)
PYTHON_FILES := dpfp/__init__.py $(shell cd plpython && find dpfp/core dpfp/server -name '*.py')

VPATH = .
MODULEDIR = extension
DATA = extension/dpfp.control $(wildcard extension/dpfp--*--*.sql)
DATA_built = $(VERSION_SQL)
PGXS := $(shell $(PG_CONFIG) --pgxs)
ifeq ($(wildcard $(PGXS)),)
$(error $(PG_CONFIG) leads to no PGXS. Install PostgreSQL, or set PG_CONFIG to the pg_config of your server)
endif
include $(PGXS)

$(VERSION_SQL): $(SQL)
	mkdir -p $(BUILD)
	cat $(SQL) > $@

# The package goes beside the server's own files, where dpfp.package_path() finds it whichever Python the server embeds.
# Any role can reach a module's operations, so none of an earlier version may stay.
install: install-python
install-python: uninstall-python
	for file in $(PYTHON_FILES); do \
	  $(MKDIR_P) "$(DESTDIR)$(datadir)/dpfp-python/$$(dirname $$file)" && \
	  $(INSTALL_DATA) plpython/$$file "$(DESTDIR)$(datadir)/dpfp-python/$$file" || exit 1; \
	done

uninstall: uninstall-python uninstall-scripts
uninstall-python:
	rm -rf '$(DESTDIR)$(datadir)/dpfp-python'

uninstall-scripts:
	rm -f '$(DESTDIR)$(datadir)/extension'/dpfp--*.sql

.PHONY: install-python uninstall-python uninstall-scripts
