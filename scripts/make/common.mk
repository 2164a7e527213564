# What every part of the build shares.

BACKENDS := chaos hybrid tlsf slab buddy
BACKEND_INCLUDES := -Ialloc/backends/compat -Ialloc/backends
WARNINGS := -Wall -Wextra -Wconversion -Wshadow -pedantic

quote = '$(subst ','\'',$1)'
was_given = $(filter-out file,$(origin $1))
feature_flags = $(foreach feature,$(sort $1),-DKHEAP_$(feature)=1)

# The name of that instruction set for a compiler. GCC 12 wants _zicsr, and older ones reject it.
rv64imac = rv64imac$(shell $1 -march=rv64imac_zicsr -mabi=lp64 -fsyntax-only -x c /dev/null 2>/dev/null && echo _zicsr)

# The absolute path of a back end's file. It may hold spaces, so it is never a prerequisite.
is_builtin = $(and $(filter 1,$(words $1)),$(filter $(BACKENDS),$1))
absolute = $(if $(filter /%,$(firstword $1)),$1,$(CURDIR)/$1)
backend_file = $(call absolute,$(if $(call is_builtin,$1),alloc/backends/$1.c,$1))
backend_flag = -DKHEAP_BACKEND=$(call quote,"$(call backend_file,$1)")

BAD_SETTING := $(shell scripts/check-settings.sh \
    $(foreach name,ALLOC GROW WORKLOAD MEM SMP KEEP TIMEOUT ICOUNT FEATURES KERNEL_PORT CHECK ONLY,$(call quote,$($(name)))))
$(if $(BAD_SETTING),$(error $(BAD_SETTING)))

# need-GOAL installs what GOAL lacks.
need-%:
	@CROSS=$(call quote,$(KERNEL_CROSS)) QEMU=$(call quote,$(QEMU)) scripts/setup.sh $*
