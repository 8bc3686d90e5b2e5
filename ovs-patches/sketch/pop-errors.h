/* SPDX-License-Identifier: Apache-2.0 */

/* Only lib/netdev-native-tnl.c includes this.  It frees a packet only if it
 * cannot take off its tunnel header, in one place for each kind of tunnel.
 * Those places look alike, and releases add more, so no patch can name them. */

#include "sketch/event-hooks.h"

#ifdef HAVE_SKETCH
#define dp_packet_delete(PACKET)                                \
    do {                                                        \
        sketch_hook_drop(PACKET, SKETCH_TUNNEL_POP_ERROR);      \
        dp_packet_delete(PACKET);                               \
    } while (0)
#endif
