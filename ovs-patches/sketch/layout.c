/* SPDX-License-Identifier: Apache-2.0 */

#include <config.h>
#include "sketch/layout.h"

#include <stddef.h>

#include "dp-packet.h"
#include "util.h"

uint32_t
sketch_stored_size(const void *packet_)
{
    const struct dp_packet *packet = packet_;

#ifdef DPDK_NETDEV
    /* 'nb_segs' means something only in a packet that DPDK allocated. */
    if (packet->source == DPBUF_DPDK && packet->mbuf.nb_segs > 1) {
        return packet->mbuf.data_len;
    }
#endif
    return dp_packet_size(packet);
}

/* These are the fields behind dp_packet_data() and dp_packet_size(). */
const struct ovs_sketch_layout sketch_layout = {
#ifdef DPDK_NETDEV
    .buffer = offsetof(struct dp_packet, mbuf.buf_addr),
    .start = offsetof(struct dp_packet, mbuf.data_off),
    .length = offsetof(struct dp_packet, mbuf.pkt_len),
    .contiguous = offsetof(struct dp_packet, mbuf.data_len),
#else
    .buffer = offsetof(struct dp_packet, base_),
    .start = offsetof(struct dp_packet, data_ofs),
    .length = offsetof(struct dp_packet, size_),
    /* Every packet is contiguous, so this is the size's own low half. */
#ifdef WORDS_BIGENDIAN
    .contiguous = offsetof(struct dp_packet, size_) + 2,
#else
    .contiguous = offsetof(struct dp_packet, size_),
#endif
#endif
    .stored = sketch_stored_size,
};

#ifdef DPDK_NETDEV
BUILD_ASSERT_DECL(MEMBER_SIZEOF(struct dp_packet, mbuf.data_off) == 2);
BUILD_ASSERT_DECL(MEMBER_SIZEOF(struct dp_packet, mbuf.pkt_len) == 4);
BUILD_ASSERT_DECL(MEMBER_SIZEOF(struct dp_packet, mbuf.data_len) == 2);
#else
BUILD_ASSERT_DECL(MEMBER_SIZEOF(struct dp_packet, data_ofs) == 2);
BUILD_ASSERT_DECL(MEMBER_SIZEOF(struct dp_packet, size_) == 4);
#endif
