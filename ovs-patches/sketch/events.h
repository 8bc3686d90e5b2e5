/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_EVENTS_H
#define SKETCH_EVENTS_H 1

/* Drops and upcalls, as the datapath's hooks report them. */

#include "sketch/hook.h"

struct ovs_sketch_switch;

/* For the main thread.  'points' is what ovs_sketch_points() gives. */
void sketch_events_init(struct ovs_sketch_switch *, struct sketch_hooks *);
void sketch_events_set_points(uint32_t points);

/* For the thread that has just received a batch. */
void sketch_events_receive(const struct dp_packet_batch *);

/* Returns the room for a lane's fates, which the caller must free(). */
struct sketch_fate *sketch_events_new_fates(void);

#endif /* sketch/events.h */
