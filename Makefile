PG_CONFIG ?= pg_config
export PG_CONFIG

all install uninstall:
	$(MAKE) --no-print-directory -f extension/pgxs.mk $@

.PHONY: all install uninstall
