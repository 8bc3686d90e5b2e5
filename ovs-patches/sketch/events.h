/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_EVENTS_H
#define SKETCH_EVENTS_H 1

/* Drops and upcalls, as the datapath's hooks report them. */

#include "dp-packet.h"
#include "sketch/hook.h"

struct ovs_sketch_switch;

/* For the main thread.  'points' is what ovs_sketch_points() gives. */
void sketch_events_init(struct ovs_sketch_switch *, struct sketch_hooks *);
void sketch_events_set_points(uint32_t points);

/* Returns the room for a lane's fates, which the caller must free(). */
struct sketch_fate *sketch_events_new_fates(void);

/* Returns how many of the bytes of 'packet' are contiguous. */
static inline uint32_t
sketch_stored_size(const struct dp_packet *packet)
{
#ifdef DPDK_NETDEV
    /* 'nb_segs' means something only in a packet that DPDK allocated. */
    if (packet->source == DPBUF_DPDK && packet->mbuf.nb_segs > 1) {
        return packet->mbuf.data_len;
    }
#endif
    return dp_packet_size(packet);
}

#endif /* sketch/events.h */
