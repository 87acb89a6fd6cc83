# Installation, the source tarball and the Debian package. Included by the Makefile.

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
MANDIR ?= $(PREFIX)/share/man
DOCDIR ?= $(PREFIX)/share/doc/respan
SYSCONFDIR ?= $(if $(filter /usr /usr/,$(PREFIX)),,$(PREFIX))/etc
UNITDIR ?= $(PREFIX)/lib/systemd/system
SYSUSERSDIR ?= $(PREFIX)/lib/sysusers.d
INSTALL ?= install

RELEASE := respan-$(VERSION)
TARBALL := $(BUILD)/$(RELEASE).tar.gz
INSTALLED_INI = $(DESTDIR)$(SYSCONFDIR)/respan/respan.ini
DOCUMENTS := $(wildcard README.md) LICENSE conf/respan.ini
MANUALS := $(BUILD)/man/respan.1 $(BUILD)/man/respan-scan.1 $(BUILD)/man/respan.ini.5

# Dates come from the last commit, or from the tarball, so that a build can be repeated.
SOURCE_DATE_EPOCH ?= $(shell test -e .git && git log -1 --format=%ct 2>/dev/null || date -r Makefile +%s)

.PHONY: manuals install uninstall dist deb

# Each manual page is made from a page of docs/.

manuals: $(MANUALS)

$(BUILD)/man/respan.1: docs/command-line.md
$(BUILD)/man/respan.1: SUMMARY := make a Redis or Valkey Cluster look like one server
$(BUILD)/man/respan-scan.1: docs/respan-scan.md
$(BUILD)/man/respan-scan.1: SUMMARY := list the keys of a cluster through respan
$(BUILD)/man/respan.ini.5: docs/configuration.md
$(BUILD)/man/respan.ini.5: SUMMARY := the configuration file of respan

$(MANUALS): packaging/manual.awk Makefile
	@mkdir -p $(@D)
	awk -f packaging/manual.awk -v page=$(@F) -v summary='$(SUMMARY)' -v version=$(VERSION) \
	    -v date=$$(date -u -d @$(SOURCE_DATE_EPOCH) +%F) $(filter %.md,$^) >$@.new
	@mv $@.new $@

install: all manuals
	$(INSTALL) -D -m 755 -t "$(DESTDIR)$(BINDIR)" $(BUILD)/respan $(BUILD)/respan-scan
	$(INSTALL) -D -m 644 -t "$(DESTDIR)$(MANDIR)/man1" $(filter %.1,$(MANUALS))
	$(INSTALL) -D -m 644 -t "$(DESTDIR)$(MANDIR)/man5" $(filter %.5,$(MANUALS))
	$(INSTALL) -D -m 644 -t "$(DESTDIR)$(DOCDIR)" $(DOCUMENTS)
	$(INSTALL) -D -m 644 -t "$(DESTDIR)$(DOCDIR)/docs" $(wildcard docs/*.md)
	$(INSTALL) -D -m 644 packaging/respan.sysusers "$(DESTDIR)$(SYSUSERSDIR)/respan.conf"
	sed -e 's|@BINDIR@|$(BINDIR)|' -e 's|@SYSCONFDIR@|$(SYSCONFDIR)|' packaging/respan.service.in | \
	    $(INSTALL) -D -m 644 /dev/stdin "$(DESTDIR)$(UNITDIR)/respan.service"
	test -e "$(INSTALLED_INI)" || $(INSTALL) -D -m 644 conf/respan.ini "$(INSTALLED_INI)"

# A configuration file that was edited stays.
uninstall:
	rm -f "$(DESTDIR)$(BINDIR)/respan" "$(DESTDIR)$(BINDIR)/respan-scan"
	rm -f "$(DESTDIR)$(MANDIR)/man1/respan.1" "$(DESTDIR)$(MANDIR)/man1/respan-scan.1"
	rm -f "$(DESTDIR)$(MANDIR)/man5/respan.ini.5"
	rm -f "$(DESTDIR)$(UNITDIR)/respan.service" "$(DESTDIR)$(SYSUSERSDIR)/respan.conf"
	for file in $(notdir $(DOCUMENTS)) $(wildcard docs/*.md); do rm -f "$(DESTDIR)$(DOCDIR)/$$file"; done
	if cmp -s conf/respan.ini "$(INSTALLED_INI)"; then rm "$(INSTALLED_INI)"; fi
	rmdir "$(DESTDIR)$(DOCDIR)/docs" "$(DESTDIR)$(DOCDIR)" "$(DESTDIR)$(SYSCONFDIR)/respan" 2>/dev/null || true

dist:
	@mkdir -p $(BUILD)
	SOURCE_DATE_EPOCH=$(SOURCE_DATE_EPOCH) packaging/make-tarball $(RELEASE) $(TARBALL)

deb:
	@scripts/packages build deb
	@$(MAKE) --no-print-directory dist
	SOURCE_DATE_EPOCH=$(SOURCE_DATE_EPOCH) packaging/make-deb $(VERSION) $(TARBALL) $(BUILD)
