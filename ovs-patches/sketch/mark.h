/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_MARK_H
#define SKETCH_MARK_H 1

/* What ovs-sketch notes in a packet.  lib/dp-packet.h includes this. */

#include "sketch/optional.h"

#ifdef HAVE_SKETCH

/* Only the hooks for drops and upcalls make OVS include this file. */
#define HAVE_SKETCH_EVENTS 1

#define SKETCH_FATE_BITS 6
#define SKETCH_SIZE_BITS 10

/* It fills a gap in struct dp_packet, and a copy of the packet inherits it.
 * It lies outside the metadata, which tunnels reset. */
struct sketch_mark {
    /* The number of the fate that the packet shares with its copies, or 0 if
     * it has no copy. */
    unsigned int fate:SKETCH_FATE_BITS;

    /* Once this switch has put the frame in a tunnel: the low bits of the
     * frame's own size, and one more than the port that it came in by.
     * Otherwise both are 0. */
    unsigned int inner_size:SKETCH_SIZE_BITS;
    unsigned int first_port:16;
};

static inline void
sketch_mark_init(struct sketch_mark *mark)
{
    *mark = (struct sketch_mark) { .fate = 0 };
}

#endif /* HAVE_SKETCH */

#endif /* sketch/mark.h */
