/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_SKETCH_H
#define SKETCH_SKETCH_H 1

/* The bridge's side of ovs-sketch.  Only the main thread calls these. */

#include "sketch/optional.h"

#ifdef HAVE_SKETCH
struct ovsdb_idl;
struct simap;
struct smap;

void sketch_init(struct ovsdb_idl *);
void sketch_configure(const struct smap *other_config);
void sketch_run(void);
void sketch_wait(void);
void sketch_get_memory_usage(struct simap *usage);
#endif

#endif /* sketch/sketch.h */
