# Tests, fuzzing, coverage, lint and benchmarks.

HOST := $(BUILD)/host
HOST_FLAGS := -std=c11 -g1 -Werror $(WARNINGS) -Ialloc/include -Ikernel -Itests/host -pthread
SANITIZE := -O1 -fno-omit-frame-pointer -fsanitize=address,undefined -fno-sanitize-recover=all
OBSERVERS := SCOPES SITES EVENTS

# A variant is a way to build the library, and the suites that it is put to on each back end.
COMMON_SUITES := calls growth misuse services
STORE_SUITES := room flow release margin idle_grants
VARIANTS := plain guard hardened smp scan threads bare 32bit

FLAGS_plain := $(SANITIZE) $(call feature_flags,GC PAGES) -DKHEAP_TABLE_SCANS
SUITES_plain := $(COMMON_SUITES) gc space
FLAGS_guard := $(SANITIZE) $(call feature_flags,GUARD $(OBSERVERS)) -DKHEAP_SITE_DEPTH=3
SUITES_guard := $(COMMON_SUITES) scopes tracing
FLAGS_hardened := $(SANITIZE) $(call feature_flags,HARDEN WIPE)
SUITES_hardened := calls growth misuse wipe harden
FLAGS_smp := $(SANITIZE) $(call feature_flags,SMP $(OBSERVERS))
SUITES_smp := $(COMMON_SUITES) scopes tracing threads
FLAGS_scan := $(SANITIZE) $(call feature_flags,SMP SCAN)
SUITES_scan := scan
FLAGS_shuffled := $(FLAGS_scan)
FLAGS_threads := -O1 -fsanitize=thread $(call feature_flags,SMP $(OBSERVERS))
SUITES_threads := threads
FLAGS_bare := -O1 -fsanitize=thread $(call feature_flags,SMP)
SUITES_bare := threads
FLAGS_32bit := -O2 -m32 -idirafter /usr/include/x86_64-linux-gnu -Itests/host/minimal $(call feature_flags,GC) -DKHEAP_TABLE_SCANS
SUITES_32bit := $(COMMON_SUITES) gc space
ifneq ($(shell uname -m),x86_64)
VARIANTS := $(filter-out 32bit,$(VARIANTS))
endif

# What only one back end is put to. "observed" has the spans that the guard does without.
FLAGS_observed := $(SANITIZE) $(call feature_flags,$(OBSERVERS))
FLAGS_32bit-observed := $(FLAGS_32bit) $(call feature_flags,SCAN $(OBSERVERS))
FLAGS_32bit-hardened := $(FLAGS_32bit) $(call feature_flags,HARDEN)
FLAGS_guard-hardened := $(SANITIZE) $(call feature_flags,GUARD HARDEN)
FLAGS_guard-scan := $(SANITIZE) $(call feature_flags,GUARD SCAN SCOPES)
# The inline port, with many CPUs and with one; and interrupts at every instruction, with each port.
INLINE_PORT := $(call feature_flags,SMP) -DKHEAP_PORT='"port.h"'
FLAGS_inline := $(SANITIZE) $(INLINE_PORT)
FLAGS_hardened-inline := $(FLAGS_hardened) $(INLINE_PORT)
FLAGS_hardened-observed := $(FLAGS_hardened) $(call feature_flags,SMP $(OBSERVERS))
FLAGS_racing := -O1 -fsanitize=thread $(INLINE_PORT) $(call feature_flags,SCAN $(OBSERVERS))
FLAGS_single := $(SANITIZE) $(INLINE_PORT) -DKHEAP_MAX_CPUS=1 $(call feature_flags,$(OBSERVERS))
FLAGS_step-linked := -O2 $(call feature_flags,SMP)
FLAGS_step-inline := -O2 $(INLINE_PORT) $(call feature_flags,$(OBSERVERS))
FLAGS_step-single := -O2 $(INLINE_PORT) -DKHEAP_MAX_CPUS=1 $(call feature_flags,$(OBSERVERS))
PORT_TESTS := $(addprefix inline/hybrid/,$(COMMON_SUITES) caches space $(STORE_SUITES)) racing/hybrid/threads \
              smp/hybrid/caches step-linked/hybrid/caches $(addprefix single/hybrid/,calls misuse log) \
              $(if $(filter 32bit,$(VARIANTS)),$(foreach port,linked inline single,step-$(port)/hybrid/interrupts))
# Back ends as users wrote them against release 7d9bac4, or the one in their name. Those files never change.
FLAGS_released := $(SANITIZE) $(call feature_flags,SMP SCAN $(OBSERVERS)) -Ialloc/backends -DRELEASED_BACKEND=1
EXTRA_TESTS := plain/chaos/chaos plain/hybrid/lifetimes plain/hybrid/pages \
               $(addprefix plain/hybrid/,$(STORE_SUITES)) $(addprefix plain/tlsf/,$(STORE_SUITES)) \
               $(foreach backend,chaos tlsf slab buddy,$(addprefix released/$(backend)/,calls growth scan)) \
               $(addprefix observed/hybrid/,calls misuse services scopes tracing log) guard/hybrid/log smp/hybrid/log \
               $(if $(filter 32bit,$(VARIANTS)),32bit-observed/hybrid/log 32bit-observed/hybrid/scan) \
               $(addprefix hardened-inline/hybrid/,calls caches wipe harden) $(addprefix hardened-observed/hybrid/,wipe harden) \
               $(if $(filter 32bit,$(VARIANTS)),32bit-hardened/hybrid/harden) \
               $(addprefix scan/hybrid/,calls growth) $(addprefix guard-scan/hybrid/,misuse scan) shuffled/tlsf/scan \
               guard-hardened/hybrid/release

HOST_TESTS := $(addprefix $(HOST)/,$(EXTRA_TESTS) $(PORT_TESTS) $(foreach variant,$(VARIANTS),\
    $(foreach backend,$(BACKENDS),$(addprefix $(variant)/$(backend)/,$(SUITES_$(variant))))))

# `make test` runs every back end plainly, and hybrid in the main variants. The rest wait for test-extra.
QUICK_HOST_TESTS := $(filter $(addprefix $(HOST)/,plain/% 32bit/tlsf/% \
    $(addsuffix /hybrid/%,guard hardened smp scan 32bit observed inline racing)),$(HOST_TESTS))
SLOW_HOST_TESTS := $(filter-out $(QUICK_HOST_TESTS),$(HOST_TESTS))

# In these rules the stem starts with the variant.
variant_cc = $(CC) $(HOST_FLAGS) $(FLAGS_$(firstword $(subst /, ,$*)))
tested_backend = $(if $(filter released/% shuffled/%,$*),tests/backends/$*.c,$(notdir $*))
parent = $(patsubst %/,%,$(dir $1))

.SECONDEXPANSION:
.PRECIOUS: $(HOST)/%.o $(HOST)/%/library.o

$(HOST)/%/library.o: alloc/kheap.c
	@mkdir -p $(@D)
	@$(variant_cc) $(call backend_flag,$(tested_backend)) -MMD -MP -c $< -o $@

$(HOST)/%.o: tests/host/$$(notdir $$*).c
	@mkdir -p $(@D)
	@$(variant_cc) -MMD -MP -c $< -o $@

$(HOST_TESTS): $(HOST)/%: $$(@D)/library.o \
        $$(addprefix $$(call parent,$$(@D))/,test_$$(@F).o rig.o model.o)
	@$(variant_cc) $^ $(if $(filter 32bit%,$*),,-lcmocka) -o $@

$(HOST)/show_machine: tests/host/show_machine.c kernel/machine.c kernel/fdt.c $(wildcard kernel/*.h)
	@mkdir -p $(@D)
	@$(CC) $(HOST_FLAGS) $(SANITIZE) $(filter %.c,$^) -o $@

-include $(wildcard $(HOST)/*/*.d $(HOST)/*/*/*.d)

FUZZ := $(BUILD)/fuzz
FUZZ_SECONDS ?= 60
FUZZ_TARGETS := $(addprefix $(FUZZ)/,$(BACKENDS) hybrid-full hybrid-inline device_tree)
QUICK_FUZZ_TARGETS := $(addprefix $(FUZZ)/,hybrid-inline device_tree)
FUZZ_CC := clang $(HOST_FLAGS) $(SANITIZE) -fsanitize=fuzzer
LIBRARY_FILES := $(shell find alloc -name '*.[ch]')

$(FUZZ)/device_tree: tests/fuzz/device_tree.c kernel/machine.c kernel/fdt.c tests/data/board.dts
	@mkdir -p $@.corpus
	@dtc -q -O dtb -o $@.corpus/board tests/data/board.dts
	@$(FUZZ_CC) $(filter %.c,$^) -o $@

$(FUZZ)/%: tests/fuzz/calls.c tests/host/model.c tests/host/rig.c $(LIBRARY_FILES)
	@mkdir -p $@.corpus
	@$(FUZZ_CC) $(call backend_flag,$(firstword $(subst -, ,$*))) alloc/kheap.c $(filter tests/%,$^) -lcmocka -o $@ \
	    $(if $(filter %-full,$*),$(call feature_flags,SMP $(OBSERVERS))) $(if $(filter %-inline,$*),$(INLINE_PORT))

JOBS = -j$(shell nproc)
PYTEST = BUILD=$(abspath $(BUILD)) QUICK_HOST_TESTS='$(abspath $(QUICK_HOST_TESTS))' \
         SLOW_HOST_TESTS='$(abspath $(SLOW_HOST_TESTS))' scripts/python.sh -m pytest -q -p no:cacheprovider -n auto

.PHONY: prove test test-extra test-programs fuzz coverage lint bench

test-programs: $(HOST_TESTS) $(HOST)/show_machine $(FUZZ_TARGETS)

test: need-test ## run the tests, in about five minutes
	@$(MAKE) $(JOBS) $(QUICK_HOST_TESTS) $(HOST)/show_machine $(QUICK_FUZZ_TARGETS)
	@$(PYTEST) -m 'not slow' tests/system

# The tests of one file of tests/extra share a build folder, so they take turns.
test-extra: need-test need-test-extra ## run the tests that are slow, or need a large download
	@$(MAKE) $(JOBS) test-programs
	@$(PYTEST) -m slow tests/system
	@$(PYTEST) -rfEs --dist loadfile tests/extra

$(BUILD)/prove/weak_memory.o: tests/prove/weak_memory.cpp tests/prove/weak_memory.h | need-prove
	@mkdir -p $(@D)
	@$(CXX) -std=c++17 -O2 -g -Werror -Wall -fno-pie -U_FORTIFY_SOURCE -c $< -o $@

prove: need-prove $(BUILD)/prove/weak_memory.o ## run the exhaustive checks, and compute the bounds
	@$(PYTEST) -rP tests/prove

fuzz: need-fuzz ## run each fuzz target for FUZZ_SECONDS (60); with -j, side by side
	@$(MAKE) $(FUZZ_TARGETS)
	@$(MAKE) $(FUZZ_TARGETS:=.run)

$(FUZZ)/%.run: $(FUZZ)/%
	@CMOCKA_TEST_ABORT=1 $< -max_total_time=$(FUZZ_SECONDS) -len_control=10 -artifact_prefix=$<- \
	    $<.corpus 2>$<.log || { tail -n 60 $<.log; exit 1; }
	@echo "$*: $$(tail -n 1 $<.log)"
.PRECIOUS: $(FUZZ)/%

# Without sanitizers or inlining, which blur the lines. The standard names have a client of their own.
COVERED := $(filter-out $(addprefix $(HOST)/,threads/% bare/% racing/% step-% 32bit%),$(HOST_TESTS))
coverage: need-coverage ## measure the line coverage of alloc/
	@rm -rf $(BUILD)/coverage
	@$(MAKE) $(JOBS) HOST=$(BUILD)/coverage SANITIZE='-O0 --coverage -DKHEAP_UNOPTIMISED' \
	    $(COVERED:$(HOST)/%=$(BUILD)/coverage/%)
	@$(CC) -O0 --coverage -DKHEAP_UNOPTIMISED -fno-builtin -DKHEAP_MALLOC=1 alloc/kheap.c tests/clients/standard_names.c \
	    -o $(BUILD)/coverage/standard_names && $(BUILD)/coverage/standard_names
	@printf '%s\n' $(COVERED:$(HOST)/%=$(BUILD)/coverage/%) | xargs -P $(shell nproc) -I{} \
	    sh -c 'BACKEND=$$(basename $$(dirname {})) {} >/dev/null 2>&1'
	@lcov -q --capture --directory $(BUILD)/coverage --base-directory . --include '$(CURDIR)/alloc/*' \
	    --rc lcov_function_coverage=0 -o $(BUILD)/coverage/lines.info
	@lcov --list $(BUILD)/coverage/lines.info

lint: need-lint ## run the formatters, linters and type checkers
	@scripts/lint.sh

bench: need-bench ## measure every back end beside picolibc, glibc and mimalloc; BENCH= picks tables
	@MAKE=$(MAKE) BUILD=$(BUILD) scripts/python.sh -m kheap_tools.bench $(BENCH)
