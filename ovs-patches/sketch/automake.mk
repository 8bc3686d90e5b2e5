# SPDX-License-Identifier: Apache-2.0

if HAVE_SKETCH
noinst_LTLIBRARIES += sketch/libhook.la
sketch_libhook_la_SOURCES = sketch/hook.c sketch/reasons.h
sketch_libhook_la_CFLAGS = $(AM_CFLAGS) $(SKETCH_CFLAGS)
lib_libopenvswitch_la_LIBADD += sketch/libhook.la

noinst_LTLIBRARIES += sketch/libshim.la
sketch_libshim_la_SOURCES = \
	sketch/commands.c \
	sketch/commands.h \
	sketch/events.c \
	sketch/events.h \
	sketch/forward.c \
	sketch/forward.h \
	sketch/inventory.c \
	sketch/inventory.h \
	sketch/layout.c \
	sketch/layout.h \
	sketch/losses.c \
	sketch/losses.h \
	sketch/sketch.c
sketch_libshim_la_CPPFLAGS = $(AM_CPPFLAGS) -I$(SKETCH_PREFIX)/include
sketch_libshim_la_CFLAGS = $(AM_CFLAGS) $(SKETCH_CFLAGS)

# The shim calls into libopenvswitch, which must therefore come again.
vswitchd_ovs_vswitchd_LDADD += \
	sketch/libshim.la \
	lib/libopenvswitch.la \
	$(SKETCH_PREFIX)/lib/libovs_sketch.a \
	-ldl
endif

EXTRA_DIST += \
	sketch/datapath.h \
	sketch/event-hooks.h \
	sketch/hook.h \
	sketch/mark.h \
	sketch/optional.h \
	sketch/pop-errors.h \
	sketch/sketch.h \
	sketch/sketch.m4
MAN_FRAGMENTS += sketch/unixctl.man
TESTSUITE_AT += sketch/sketch.at
