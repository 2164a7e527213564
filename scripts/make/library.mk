# The library on its own, for other projects. Nothing here needs QEMU, and only ONLY needs a package.

LIBRARY_ALLOC := $(if $(call was_given,ALLOC),$(ALLOC),hybrid)
HEADERS := $(wildcard alloc/include/*.h alloc/ports/*.h)
PORT_SOURCES := $(wildcard alloc/ports/*.c)
VERSION := $(shell sed -n 's/^.define KHEAP_VERSION "\(.*\)"/\1/p' alloc/include/kheap.h)
# It stays 0 for as long as every program that was linked to a release keeps running.
ABI_VERSION := 0
DIST := $(BUILD)/dist
STAGE := $(BUILD)/lib

# CFLAGS come last, so they can replace the default RISC-V flags, which are the kernel's.
LIBRARY_CC = $(if $(CROSS),$(CROSS)gcc,$(CC))
LIBRARY_TARGET = $(shell $(LIBRARY_CC) -dumpmachine)
IS_LINUX = $(findstring linux,$(LIBRARY_TARGET))
RISCV_FLAGS = -march=$(call rv64imac,$(LIBRARY_CC)) -mabi=lp64 -mcmodel=medany

# -ffreestanding would hide the libc whose malloc FEATURES=MALLOC is to replace.
REPLACES_LIBC = $(and $(filter MALLOC,$(FEATURES)),$(if $(filter -nostdlib,$(CFLAGS)),,\
    $(shell $(LIBRARY_CC) $(CFLAGS) -include errno.h -E -x c /dev/null >/dev/null 2>&1 && echo yes)))
BARE_METAL_FLAGS = $(if $(REPLACES_LIBC),,-ffreestanding) $(if $(filter riscv64-%,$(LIBRARY_TARGET)),$(RISCV_FLAGS))
LIBRARY_FLAGS = -std=c11 -O2 $(WARNINGS) -ffunction-sections $(if $(IS_LINUX),-fPIC,$(BARE_METAL_FLAGS)) $(CFLAGS)
INSTALL_ROOT = $(call quote,$(DESTDIR)$(PREFIX))

.PHONY: dist library preload leaks-library install

dist: $(if $(ONLY),need-prune) ## write the library as build/dist/kheap.c plus its headers and ports
	@rm -rf $(DIST) && mkdir -p $(DIST)/ports
	@scripts/amalgamate.sh $(call quote,$(call backend_file,$(LIBRARY_ALLOC))) >$(DIST)/kheap.c
	@cp $(HEADERS) $(DIST)
	@cp $(PORT_SOURCES) $(DIST)/ports
	@$(if $(ONLY),scripts/prune.sh $(DIST) $(ONLY))

# pkg_config_file NAME, DESCRIPTION, CFLAGS, LIBS
pkg_config_file = printf '%s\n' prefix=$(call quote,$(call absolute,$(PREFIX))) '' 'Name: $1' \
    'Description: $2' 'Version: $(VERSION)' 'Cflags: "-I$${prefix}/include" $3' \
    'Libs: "-L$${prefix}/lib" -l$1$4' >$(STAGE)/$1.pc

# Always built anew: it takes a second, and depends on every setting.
library:
	@rm -rf $(STAGE) && mkdir -p $(STAGE)
	@$(LIBRARY_CC) $(LIBRARY_FLAGS) $(call feature_flags,$(FEATURES)) $(BACKEND_INCLUDES) -Ialloc/ports \
	    $(call backend_flag,$(LIBRARY_ALLOC)) -c alloc/kheap.c -o $(STAGE)/kheap.o
	@$$($(LIBRARY_CC) -print-prog-name=ar) rcs $(STAGE)/libkheap.a $(STAGE)/kheap.o
	@$(call pkg_config_file,kheap,A heap allocator for kernels and firmware,$(call feature_flags,$(FEATURES)))

# shared_library NAME, FEATURES, FLAGS. Each thread that has a number of its own has a ring of events.
shared_library = $(LIBRARY_CC) $(LIBRARY_FLAGS) $(call feature_flags,SMP MALLOC PAGES $2) $3 \
    -DKHEAP_MAX_CPUS=$(if $(filter EVENTS,$2),64,1024) -Ialloc/include -Ialloc/ports/linux \
    -DKHEAP_PORT='"port.h"' -DKHEAP_MALLOC_BLOCKS='"blocks.h"' -fno-builtin-malloc \
    -fno-semantic-interposition -fexceptions -shared -pthread -Xlinker -Bsymbolic-functions -z initfirst \
    -Xlinker --version-script=alloc/ports/linux/versions.map \
    -Xlinker -soname=lib$1.so.$(ABI_VERSION) alloc/kheap.c alloc/ports/linux/*.c $(LDFLAGS) -ldl \
    -o $(STAGE)/lib$1.so.$(VERSION) && ln -s lib$1.so.$(VERSION) $(STAGE)/lib$1.so.$(ABI_VERSION) && \
    ln -s lib$1.so.$(ABI_VERSION) $(STAGE)/lib$1.so

preload: library
	@$(if $(IS_LINUX),$(call shared_library,kheap-preload,$(FEATURES)))
	@$(if $(and $(IS_LINUX),$(filter-out hybrid,$(LIBRARY_ALLOC))),\
	    echo 'Note: ALLOC applies to libkheap.a; the shared libraries are always hybrid.' >&2)

# The preload library with all that finds a leak, and flags that give a program whole stacks.
LEAKS_DEPTH := $(if $(findstring KHEAP_SITE_DEPTH,$(CFLAGS)),,-DKHEAP_SITE_DEPTH=$(if $(call was_given,SITE_DEPTH),$(SITE_DEPTH),16))
LEAKS_CFLAGS := -g -fno-omit-frame-pointer -fno-optimize-sibling-calls
LEAKS_LIBS := $() "-Wl,-rpath,$${prefix}/lib"

leaks-library: library
	@$(if $(IS_LINUX),$(call shared_library,kheap-leaks,SCOPES SCAN EVENTS $(FEATURES),$(LEAKS_DEPTH)))
	@$(if $(IS_LINUX),$(call pkg_config_file,kheap-leaks,A malloc that finds leaks,$(LEAKS_CFLAGS),$(LEAKS_LIBS)))

install: library preload leaks-library ## install the headers, libkheap.a and kheap-report; on Linux, the shared libraries too
	@install -d $(INSTALL_ROOT)/bin $(INSTALL_ROOT)/include $(INSTALL_ROOT)/lib/pkgconfig \
	    $(INSTALL_ROOT)/share/kheap/kheap_tools
	@install -m 755 scripts/kheap-report $(INSTALL_ROOT)/bin
	@install -m 644 $(wildcard scripts/kheap_tools/*.*) $(INSTALL_ROOT)/share/kheap/kheap_tools
	@install -m 644 $(PORT_SOURCES) $(INSTALL_ROOT)/share/kheap
	@install -m 644 $(HEADERS) $(INSTALL_ROOT)/include
	@for file in $(STAGE)/libkheap*; do \
	    if [ -L $$file ]; then ln -sf "$$(readlink $$file)" $(INSTALL_ROOT)/lib/$${file##*/}; \
	    else install -m 644 $$file $(INSTALL_ROOT)/lib; fi || exit; \
	done
	@install -m 644 $(STAGE)/*.pc $(INSTALL_ROOT)/lib/pkgconfig
