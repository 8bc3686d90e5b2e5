/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_LOSSES_H
#define SKETCH_LOSSES_H 1

/* The ports' own counters of lost packets, for sketch/show. */

struct ovs_sketch_switch;

void sketch_losses_add_port(const char *name);
void sketch_losses_remove_port(const char *name);

/* Reads the counters, if a monitor counts drops.  For the main thread. */
void sketch_losses_update(struct ovs_sketch_switch *);

#endif /* sketch/losses.h */
