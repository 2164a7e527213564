# kheap. `make help` lists the targets and variables; their rules are in the files included below.

ALLOC ?= chaos#     chaos, hybrid, tlsf, slab, buddy, or your own .c file (dist, install: hybrid)
GROW ?= exact#      how the heap grows: exact, double, request, all
WORKLOAD ?= stress# stress, replay, smp, scopes, leaks, events, gc, bounds
MEM ?= 128M#        as QEMU's -m
SMP ?= 1#           as QEMU's -smp
KEEP ?= 0x2aaa#     stress: bit k keeps item k; 1 to 0x7fff
CHECK ?= 0#         stress, replay: 1 checks the heap after every call of the back end
TRACE ?=#           replay: an mtrace log or a .rep file, perhaps xz-compressed
MODULES ?=#         leaks, report: blame only frames whose function or path starts so
LOG ?=#             report: a serial log to read, instead of running the workload
ELF ?=#             report: the kernel that wrote LOG, for its symbols
FEATURES ?=#        turn on any of SMP GUARD HARDEN WIPE POISON SCOPES SITES SCAN EVENTS GC MALLOC PAGES
ONLY ?=#            dist: keep only these FEATURES, or `none`, and leave the code of the others out
KERNEL_PORT ?= inline# the kernel's port: inline, linked, or timed, with which bounds times interrupts off
TIMEOUT ?= 30#      seconds of silence after which the guest counts as hung; 0 for no limit
ICOUNT ?= $(if $(filter replay0 smp0 gc0 bounds0,$(WORKLOAD)$(CHECK)),1,0)# 1 counts instructions (default for replay, smp, gc, bounds); 0 runs harts in parallel
BOOTARGS ?=#        more boot arguments, which win over those made from the above
PREFIX ?= /usr/local# install: where to; DESTDIR, CC, CROSS and CFLAGS are honoured too
CROSS ?=#           toolchain prefix; found by itself for the kernel
QEMU ?= qemu-system-riscv64# the emulator
QEMU_FLAGS ?=#      more options for it
PYTHON ?=#          the Python for every script; where there is apt, /usr/bin/python3
BUILD ?= build#     where everything is written

.DEFAULT_GOAL := kernel
.DELETE_ON_ERROR:
MAKEFLAGS += --no-builtin-rules --no-print-directory

include scripts/make/common.mk
include scripts/make/kernel.mk
include scripts/make/library.mk
include scripts/make/checks.mk

.PHONY: help clean

clean: ## remove everything that was built
	rm -rf $(BUILD)

help: ## show this
	@echo 'Targets:'
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/  \1\t\2/p' Makefile scripts/make/*.mk | sort | expand -t 14
	@echo 'Variables:'
	@sed -n -e 's/?= $$([^#]*#/?=#/' -e 's/^\([A-Z_]*\) ?= *\([^#]*\)# */  \1=\2\t/p' Makefile | expand -t 28
