# The library on its own, for other projects. Nothing here needs QEMU or installs a package.

LIBRARY_ALLOC := $(if $(call was_given,ALLOC),$(ALLOC),hybrid)
HEADERS := $(wildcard alloc/include/*.h)
DIST := $(BUILD)/dist

.PHONY: dist

dist: ## write the library as build/dist/kheap.c plus its headers
	@rm -rf $(DIST) && mkdir -p $(DIST)
	@scripts/amalgamate.sh $(call quote,$(call backend_file,$(LIBRARY_ALLOC))) >$(DIST)/kheap.c
	@cp $(HEADERS) $(DIST)
