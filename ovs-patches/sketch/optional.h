/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_OPTIONAL_H
#define SKETCH_OPTIONAL_H 1

/* Code that exists only in a build with --with-sketch. */
#ifdef HAVE_SKETCH
#define SKETCH(...) __VA_ARGS__
#else
#define SKETCH(...)
#endif

#endif /* sketch/optional.h */
