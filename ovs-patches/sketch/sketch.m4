# SPDX-License-Identifier: Apache-2.0

dnl OVS_CHECK_SKETCH
dnl
dnl Links ovs-vswitchd with ovs-sketch if --with-sketch is given.
AC_DEFUN([OVS_CHECK_SKETCH], [
  AC_ARG_WITH([sketch],
              [AS_HELP_STRING([--with-sketch@<:@=PREFIX@:>@],
                              [Count packets with ovs-sketch, from
                               PREFIX/include/ovs_sketch.h and
                               PREFIX/lib/libovs_sketch.a
                               (default PREFIX: /usr/local)])],
              [], [with_sketch=no])
  AC_ARG_VAR([SKETCH_CFLAGS], [C compiler flags for the files in sketch/])
  AC_MSG_CHECKING([for ovs-sketch])
  if test "$with_sketch" = yes; then
    with_sketch=/usr/local
  fi
  AC_MSG_RESULT([$with_sketch])
  if test "$with_sketch" != no; then
    for file in include/ovs_sketch.h lib/libovs_sketch.a; do
      if test ! -f "$with_sketch/$file"; then
        AC_MSG_ERROR([--with-sketch: $with_sketch/$file does not exist])
      fi
    done
    AC_DEFINE([HAVE_SKETCH], [1], [Define to 1 to link with ovs-sketch.])
    if grep -q conj_flows "$srcdir/lib/classifier.h"; then
      AC_DEFINE([HAVE_CONJ_FLOWS], [1],
                [Define to 1 if classifier_lookup() takes 'conj_flows'.])
    fi
    if grep -q unixctl_command_reply_json "$srcdir/lib/unixctl.h"; then
      AC_DEFINE([HAVE_UNIXCTL_JSON], [1],
                [Define to 1 if unixctl commands can reply in JSON.])
    fi
    AC_SUBST([SKETCH_PREFIX], [$with_sketch])
  fi
  AM_CONDITIONAL([HAVE_SKETCH], [test "$with_sketch" != no])
])
