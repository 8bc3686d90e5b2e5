/* SPDX-License-Identifier: Apache-2.0 */

/* Drops and upcalls.
 *
 * A mirror, a flood or a sample makes copies of a packet, and OVS frees those
 * that it has no use for.  The packet is a drop only if no copy reaches a
 * port, which is known once its whole batch is done.  Until then its copies
 * share a "fate".  A packet that is never copied has none, and costs nothing
 * here unless it is dropped.
 *
 * A port that fails to send a copy has lost it whatever becomes of the others,
 * so that is always a drop.
 *
 * The hooks run in the thread that has the scope.  None of them locks,
 * allocates or makes a system call. */

#include <config.h>
#include "sketch/events.h"

#include <ovs_sketch.h>
#include <string.h>

#include "coverage.h"
#include "dp-packet.h"
#include "packets.h"
#include "sketch/layout.h"
#include "util.h"

#ifdef HAVE_SKETCH_EVENTS

#include "sketch/event-hooks.h"

COVERAGE_DEFINE(sketch_dropped);
COVERAGE_DEFINE(sketch_upcall);

/* Fates are numbered from 1.  A port gives at most 32 packets at once, so only
 * fragments that join them can reach the last number, which is never a drop. */
#define SKETCH_LAST_FATE ((1 << SKETCH_FATE_BITS) - 1)

/* Enough for the headers of a frame in a tunnel, over IPv6 and with tags. */
#define SKETCH_SAVED_BYTES 256

BUILD_ASSERT_DECL(sizeof(struct sketch_mark) == sizeof(uint32_t));

/* Where a packet came from. */
struct sketch_origin {
    uint32_t port;
    bool tunneled;              /* Whether this switch took it from 'tunnel'. */
    struct ovs_sketch_tunnel tunnel;
};

struct sketch_fate {
    enum { SKETCH_OPEN, SKETCH_DROPPED, SKETCH_DELIVERED } state;

    /* Those of the copy that was dropped. */
    enum sketch_reason reason;
    struct sketch_origin origin;
    struct ovs_sketch_frame frame;
    uint8_t bytes[SKETCH_SAVED_BYTES];
};

/* Written once by the main thread, before any datapath exists. */
static uint8_t reason_codes[SKETCH_N_REASONS];

/* Written by the main thread. */
static atomic_uint32_t counted_points;

void
sketch_events_set_points(uint32_t points)
{
    uint32_t events = OVS_SKETCH_AT_DROP | OVS_SKETCH_AT_UPCALL;

    atomic_store_relaxed(&counted_points, points);
    atomic_store_relaxed(&sketch_counting_events, (points & events) != 0);
}

static bool
sketch_is_counted(uint32_t point)
{
    uint32_t points;

    atomic_read_relaxed(&counted_points, &points);
    return points & point;
}

/* A DPDK buffer still has the mark of the packet that it held before.  Few
 * have one, and a store to each packet would cost 4% of forwarding. */
void
sketch_events_receive(const struct dp_packet_batch *batch)
{
    if (sketch_scope()) {
        for (size_t i = 0, n = batch->count; i < n; i++) {
            struct sketch_mark *mark = &batch->packets[i]->sketch_mark;

            if (OVS_UNLIKELY(mark->fate || mark->inner_size
                             || mark->first_port)) {
                sketch_mark_init(mark);
            }
        }
    }
}

struct sketch_fate *
sketch_events_new_fates(void)
{
    struct sketch_fate *fates = xcalloc(SKETCH_LAST_FATE + 1, sizeof *fates);

    fates[SKETCH_LAST_FATE].state = SKETCH_DELIVERED;
    return fates;
}

/* Returns the fate of 'packet', or null if it has none in this batch. */
static struct sketch_fate *
sketch_fate_find(const struct sketch_lane *lane,
                 const struct dp_packet *packet)
{
    unsigned int number = packet->sketch_mark.fate;

    return number && number <= lane->n_fates ? &lane->fates[number] : NULL;
}

static struct sketch_fate *
sketch_fate_get(struct sketch_lane *lane, struct dp_packet *packet)
{
    if (!sketch_fate_find(lane, packet)) {
        if (lane->n_fates < SKETCH_LAST_FATE) {
            lane->n_fates++;
        }
        if (lane->n_fates < SKETCH_LAST_FATE) {
            lane->fates[lane->n_fates].state = SKETCH_OPEN;
        }
        packet->sketch_mark.fate = lane->n_fates;
    }
    return &lane->fates[packet->sketch_mark.fate];
}

/* Returns the frame as it was sent, without any tunnel that this switch has
 * put around it. */
static inline struct ovs_sketch_frame
sketch_frame_of(const struct dp_packet *packet)
{
    const struct sketch_mark mark = packet->sketch_mark;
    struct ovs_sketch_frame frame = {
        .data = dp_packet_data(packet),
        .stored = dp_packet_is_eth(packet) ? sketch_stored_size(packet) : 0,
        .length = dp_packet_size(packet),
    };

    if (mark.first_port) {
        uint32_t added = ((frame.length - mark.inner_size)
                          % (1 << SKETCH_SIZE_BITS));

        if (added < frame.stored) {
            frame.data += added;
            frame.stored -= added;
            frame.length -= added;
        }
    }
    return frame;
}

static void
sketch_tunnel_of(const struct flow_tnl *tnl, struct ovs_sketch_tunnel *tunnel)
{
    struct in6_addr src = tnl->ipv6_src;
    struct in6_addr dst = tnl->ipv6_dst;

    if (tnl->ip_dst) {
        src = in6_addr_mapped_ipv4(tnl->ip_src);
        dst = in6_addr_mapped_ipv4(tnl->ip_dst);
    }
    memset(tunnel, 0, sizeof *tunnel);
    memcpy(tunnel->src, &src, sizeof tunnel->src);
    memcpy(tunnel->dst, &dst, sizeof tunnel->dst);
    tunnel->key = ntohll(tnl->tun_id);
    tunnel->udp_port = ntohs(tnl->tp_dst);
    if (tnl->flags & FLOW_TNL_F_UDPIF
        && tnl->metadata.present.len >= sizeof tunnel->option) {
        memcpy(tunnel->option, tnl->metadata.opts.gnv, sizeof tunnel->option);
    }
}

static inline uint32_t
sketch_port_of(struct sketch_scope *scope, odp_port_t port_no)
{
    if (port_no != scope->known_port_no) {
        scope->known_port_no = port_no;
        scope->known_port = dpif_netdev_sketch_port(scope->lane->pmd, port_no);
    }
    /* A tunnel within a tunnel hides the first port. */
    return scope->known_port ? scope->known_port : scope->in_port;
}

static inline void
sketch_origin_of(struct sketch_scope *scope, const struct dp_packet *packet,
                 bool may_be_tunneled, struct sketch_origin *origin)
{
    unsigned int first_port = packet->sketch_mark.first_port;
    odp_port_t port_no = (first_port ? u32_to_odp(first_port - 1)
                          : packet->md.orig_in_port);

    origin->port = sketch_port_of(scope, port_no);
    origin->tunneled = (may_be_tunneled
                        && packet->md.in_port.odp_port != port_no
                        && flow_tnl_dst_is_set(&packet->md.tunnel));
    if (origin->tunneled) {
        sketch_tunnel_of(&packet->md.tunnel, &origin->tunnel);
    }
}

static inline bool
sketch_origin_equal(const struct sketch_origin *a,
                    const struct sketch_origin *b)
{
    return (a->port == b->port && a->tunneled == b->tunneled
            && (!a->tunneled
                || !memcmp(&a->tunnel, &b->tunnel, sizeof a->tunnel)));
}

/* A monitor's failure shows in sketch/show.  This thread must not log. */
static void
sketch_count_drops(const struct sketch_lane *lane,
                   const struct ovs_sketch_frame *frames, size_t n,
                   const struct sketch_origin *origin,
                   enum sketch_reason reason, uint32_t out_port)
{
    COVERAGE_ADD(sketch_dropped, n);
    ovs_sketch_observe_drops(lane->monitors, frames, n, origin->port,
                             origin->tunneled ? &origin->tunnel : NULL,
                             reason_codes[reason], out_port);
}

static void
sketch_events_upcall(struct sketch_scope *scope,
                     const struct dp_packet *packet)
{
    if (sketch_is_counted(OVS_SKETCH_AT_UPCALL)) {
        struct ovs_sketch_frame frame = sketch_frame_of(packet);
        struct sketch_origin origin;

        sketch_origin_of(scope, packet, true, &origin);
        COVERAGE_INC(sketch_upcall);
        ovs_sketch_observe_upcalls(scope->lane->monitors, &frame, 1,
                                   origin.port,
                                   origin.tunneled ? &origin.tunnel : NULL);
    }
}

/* Returns true if the packets are Ethernet frames from one port, which have no
 * copies and were never in a tunnel of ours.  Most drops are, so this has no
 * branch for each. */
static bool
sketch_are_plain(struct dp_packet *const *packets, size_t n)
{
    odp_port_t port_no = packets[0]->md.orig_in_port;
    uint32_t differences = 0;

    for (size_t i = 0; i < n; i++) {
        const struct dp_packet *packet = packets[i];
        uint32_t mark;

        memcpy(&mark, &packet->sketch_mark, sizeof mark);
        differences |= (mark
                        | (OVS_FORCE uint32_t) (packet->packet_type
                                                ^ htonl(PT_ETH))
                        | odp_to_u32(packet->md.orig_in_port ^ port_no)
                        | odp_to_u32(packet->md.in_port.odp_port ^ port_no));
    }
    return !differences;
}

/* The last reason stands, unless it only says that a copy was left over. */
static void
sketch_drop_later(struct sketch_scope *scope, struct dp_packet *packet,
                  enum sketch_reason reason)
{
    struct sketch_fate *fate = sketch_fate_get(scope->lane, packet);
    struct ovs_sketch_frame *frame = &fate->frame;

    if (fate->state == SKETCH_OPEN
        || (fate->state == SKETCH_DROPPED && reason != SKETCH_NO_OUTPUT)) {
        fate->state = SKETCH_DROPPED;
        fate->reason = reason;
        sketch_origin_of(scope, packet, reason != SKETCH_TUNNEL_POP_ERROR,
                         &fate->origin);
        *frame = sketch_frame_of(packet);
        frame->stored = MIN(frame->stored, sizeof fate->bytes);
        nullable_memcpy(fate->bytes, frame->data, frame->stored);
        frame->data = fate->bytes;
    }
}

/* Counts the packets of one origin that follow each other at once. */
static void
sketch_drop_each(struct sketch_scope *scope, struct dp_packet *const *packets,
                 size_t n, enum sketch_reason reason, bool freed)
{
    struct ovs_sketch_frame frames[NETDEV_MAX_BURST];
    const struct sketch_lane *lane = scope->lane;
    uint32_t out_port = scope->out_port;
    struct sketch_origin origin, next;
    size_t n_frames = 0;

    for (size_t i = 0; i < n; i++) {
        struct dp_packet *packet = packets[i];

        if (!out_port && (!freed || sketch_fate_find(lane, packet))) {
            sketch_drop_later(scope, packet, reason);
            continue;
        }

        /* A tunnel that could not be opened is still around its packet. */
        sketch_origin_of(scope, packet, reason != SKETCH_TUNNEL_POP_ERROR,
                         n_frames ? &next : &origin);
        if (n_frames && !sketch_origin_equal(&origin, &next)) {
            sketch_count_drops(lane, frames, n_frames, &origin, reason,
                               out_port);
            origin = next;
            n_frames = 0;
        }
        frames[n_frames++] = sketch_frame_of(packet);
    }
    if (n_frames) {
        sketch_count_drops(lane, frames, n_frames, &origin, reason, out_port);
    }
}

/* Counts from one to NETDEV_MAX_BURST packets as dropped.  Those that have
 * copies, or are not 'freed', wait for sketch_events_settle(). */
static void
sketch_events_drop(struct sketch_scope *scope,
                   struct dp_packet *const *packets, size_t n,
                   enum sketch_reason reason, bool freed)
{
    uint32_t port = scope->in_port;

    if (!sketch_is_counted(OVS_SKETCH_AT_DROP)) {
        return;
    }

    /* For these two, the packets have no metadata yet. */
    if (reason != SKETCH_POLICER && reason != SKETCH_INVALID_PACKET) {
        if (!freed || !sketch_are_plain(packets, n)) {
            sketch_drop_each(scope, packets, n, reason, freed);
            return;
        }
        port = sketch_port_of(scope, packets[0]->md.orig_in_port);
    }
    COVERAGE_ADD(sketch_dropped, n);
    ovs_sketch_observe_dropped_packets(scope->lane->monitors, &sketch_layout,
                                       (const void *const *) packets, n, port,
                                       reason_codes[reason], scope->out_port);
}

/* Gives a packet a fate, for its copies to share. */
static void
sketch_events_copy(struct sketch_scope *scope, struct dp_packet *packet)
{
    if (!scope->out_port && sketch_is_counted(OVS_SKETCH_AT_DROP)) {
        sketch_fate_get(scope->lane, packet);
    }
}

/* Notes that neither these packets nor their copies are drops. */
static void
sketch_events_deliver(struct sketch_scope *scope,
                      struct dp_packet *const *packets, size_t n)
{
    for (size_t i = 0; i < n; i++) {
        struct sketch_fate *fate = sketch_fate_find(scope->lane, packets[i]);

        if (fate) {
            fate->state = SKETCH_DELIVERED;
        }
    }
}

/* Counts each packet that waited once, if no copy of it was delivered. */
static void
sketch_events_settle(struct sketch_scope *scope)
{
    struct sketch_lane *lane = scope->lane;

    for (size_t i = 1; i <= lane->n_fates; i++) {
        const struct sketch_fate *fate = &lane->fates[i];

        if (fate->state == SKETCH_DROPPED) {
            sketch_count_drops(lane, &fate->frame, 1, &fate->origin,
                               fate->reason, 0);
        }
    }
    lane->n_fates = 0;
}

void
sketch_events_init(struct ovs_sketch_switch *sw, struct sketch_hooks *hooks)
{
#define SKETCH_REASON(ENUM, NAME) \
    ovs_sketch_reason_code(NAME, &reason_codes[SKETCH_##ENUM]);
    SKETCH_REASONS
#undef SKETCH_REASON

    hooks->upcall = sketch_events_upcall;
    hooks->drop = sketch_events_drop;
    hooks->copy = sketch_events_copy;
    hooks->deliver = sketch_events_deliver;
    hooks->settle = sketch_events_settle;
    ovs_sketch_enable_events(sw);
}

#else /* The library then refuses monitors of drops and upcalls. */

void
sketch_events_init(struct ovs_sketch_switch *sw OVS_UNUSED,
                   struct sketch_hooks *hooks OVS_UNUSED)
{
}

void
sketch_events_set_points(uint32_t points OVS_UNUSED)
{
}

void
sketch_events_receive(const struct dp_packet_batch *batch OVS_UNUSED)
{
}

struct sketch_fate *
sketch_events_new_fates(void)
{
    return NULL;
}

#endif /* HAVE_SKETCH_EVENTS */
