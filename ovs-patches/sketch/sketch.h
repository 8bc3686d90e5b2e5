/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_SKETCH_H
#define SKETCH_SKETCH_H 1

/* The bridge's side of ovs-sketch.  Only the main thread calls these. */

#include "compiler.h"

struct ovsdb_idl;
struct smap;

#ifdef HAVE_SKETCH
void sketch_init(struct ovsdb_idl *);
void sketch_configure(const struct smap *other_config);
void sketch_run(void);
void sketch_wait(void);
#else
static inline void sketch_init(struct ovsdb_idl *idl OVS_UNUSED) { }
static inline void sketch_configure(const struct smap *config OVS_UNUSED) { }
static inline void sketch_run(void) { }
static inline void sketch_wait(void) { }
#endif

#endif /* sketch/sketch.h */
