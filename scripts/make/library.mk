# The library on its own, for other projects. Nothing here needs QEMU or installs a package.

LIBRARY_ALLOC := $(if $(call was_given,ALLOC),$(ALLOC),hybrid)
HEADERS := $(wildcard alloc/include/*.h alloc/ports/*.h)
PORT_SOURCES := $(wildcard alloc/ports/*.c)
VERSION := $(shell sed -n 's/^.define KHEAP_VERSION "\(.*\)"/\1/p' alloc/include/kheap.h)
DIST := $(BUILD)/dist
STAGE := $(BUILD)/lib

# CFLAGS come last, so they can replace the default RISC-V flags, which are the kernel's.
LIBRARY_CC = $(if $(CROSS),$(CROSS)gcc,$(CC))
LIBRARY_TARGET = $(shell $(LIBRARY_CC) -dumpmachine)
IS_LINUX = $(findstring linux,$(LIBRARY_TARGET))
LIBRARY_FLAGS = -std=c11 -O2 $(WARNINGS) -ffunction-sections $(if $(IS_LINUX),-fPIC,-ffreestanding \
    $(if $(filter riscv64-%,$(LIBRARY_TARGET)),-march=rv64imac -mabi=lp64 -mcmodel=medany)) $(CFLAGS)
INSTALL_ROOT = $(call quote,$(DESTDIR)$(PREFIX))

.PHONY: dist library preload install

dist: ## write the library as build/dist/kheap.c plus its headers and ports
	@rm -rf $(DIST) && mkdir -p $(DIST)/ports
	@scripts/amalgamate.sh $(call quote,$(call backend_file,$(LIBRARY_ALLOC))) >$(DIST)/kheap.c
	@cp $(HEADERS) $(DIST)
	@cp $(PORT_SOURCES) $(DIST)/ports

# Always built anew: it takes a second, and depends on every setting.
library:
	@rm -rf $(STAGE) && mkdir -p $(STAGE)
	@$(LIBRARY_CC) $(LIBRARY_FLAGS) $(call feature_flags,$(FEATURES)) $(BACKEND_INCLUDES) -Ialloc/ports \
	    $(call backend_flag,$(LIBRARY_ALLOC)) -c alloc/kheap.c -o $(STAGE)/kheap.o
	@$$($(LIBRARY_CC) -print-prog-name=ar) rcs $(STAGE)/libkheap.a $(STAGE)/kheap.o
	@printf '%s\n' prefix=$(call quote,$(call absolute,$(PREFIX))) '' 'Name: kheap' \
	    'Description: A heap allocator for kernels and firmware' 'Version: $(VERSION)' \
	    'Cflags: "-I$${prefix}/include" $(call feature_flags,$(FEATURES))' \
	    'Libs: "-L$${prefix}/lib" -lkheap' >$(STAGE)/kheap.pc

PRELOAD_FLAGS := $(call feature_flags,SMP MALLOC) -DKHEAP_MAX_CPUS=1024 -Ialloc/include -Iarch/linux \
    -DKHEAP_PORT='"port.h"' -DKHEAP_MALLOC_BLOCKS='"blocks.h"'

preload: library
	@$(if $(IS_LINUX),$(LIBRARY_CC) $(LIBRARY_FLAGS) $(PRELOAD_FLAGS) -fno-builtin-malloc \
	    -fno-semantic-interposition -shared -pthread -Xlinker -Bsymbolic-functions -z initfirst \
	    alloc/kheap.c arch/linux/*.c $(LDFLAGS) -o $(STAGE)/libkheap-preload.so)

install: library preload ## install the headers, libkheap.a and kheap.pc; on Linux, libkheap-preload.so too
	@install -d $(INSTALL_ROOT)/include $(INSTALL_ROOT)/lib/pkgconfig $(INSTALL_ROOT)/share/kheap
	@install -m 644 $(PORT_SOURCES) $(INSTALL_ROOT)/share/kheap
	@install -m 644 $(HEADERS) $(INSTALL_ROOT)/include
	@install -m 644 $(STAGE)/libkheap* $(INSTALL_ROOT)/lib
	@install -m 644 $(STAGE)/kheap.pc $(INSTALL_ROOT)/lib/pkgconfig
