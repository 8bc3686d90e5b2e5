/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_EVENT_HOOKS_H
#define SKETCH_EVENT_HOOKS_H 1

/* The datapath's hooks for drops and upcalls, which events.patch adds. */

#include "sketch/hook.h"

#ifdef HAVE_SKETCH

#include "dp-packet.h"
#include "odp-util.h"

/* The work that a thread is in: receiving from a port, sending to one, or
 * executing a controller's packet.  The places that drop packets know neither
 * the PMD nor the port, so they ask this. */
struct sketch_scope {
    struct sketch_lane *lane;   /* Null if nothing is counted. */
    struct sketch_scope *outer;
    uint32_t in_port;           /* 0 unless it receives. */
    uint32_t out_port;          /* 0 unless it sends. */

    /* The port that was looked up last. */
    odp_port_t known_port_no;
    uint32_t known_port;

    /* What a policer has dropped, and the scope has yet to count and free. */
    size_t n_policed;
    struct dp_packet *policed[NETDEV_MAX_BURST];
};

/* Drops and upcalls are counted between these two, which must be in one block
 * with no way out between them. */
#define SKETCH_ENTER(LANE, IN_PORT, OUT_PORT)                   \
    struct sketch_scope sketch_scope__;                         \
    sketch_scope_enter(&sketch_scope__, LANE, IN_PORT, OUT_PORT)
#define SKETCH_LEAVE() sketch_scope_leave(&sketch_scope__)

static inline struct sketch_scope *
sketch_scope(void)
{
    return *sketch_current_scope_get();
}

static inline void
sketch_scope_enter(struct sketch_scope *scope, struct sketch_lane *lane,
                   uint32_t in_port, uint32_t out_port)
{
    bool counting;

    atomic_read_relaxed(&sketch_counting_events, &counting);
    scope->lane = counting ? lane : NULL;
    if (scope->lane) {
        scope->in_port = in_port;
        scope->out_port = out_port;
        scope->known_port_no = ODPP_NONE;
        scope->known_port = 0;
        scope->n_policed = 0;
        scope->outer = sketch_scope();
        *sketch_current_scope_get() = scope;
        lane->n_scopes++;
    }
}

static inline void
sketch_scope_leave(struct sketch_scope *scope)
{
    struct sketch_lane *lane = scope->lane;

    if (lane) {
        if (scope->n_policed) {
            sketch_hooks->drop(scope, scope->policed, scope->n_policed,
                               scope->out_port ? SKETCH_QOS : SKETCH_POLICER,
                               true);
            for (size_t i = 0; i < scope->n_policed; i++) {
                dp_packet_delete(scope->policed[i]);
            }
        }
        if (!--lane->n_scopes && lane->n_fates) {
            sketch_hooks->settle(scope);
        }
        *sketch_current_scope_get() = scope->outer;
    }
}

/* 'packet' has missed the datapath's flow table. */
static inline void
sketch_hook_upcall(const struct dp_packet *packet)
{
    if (sketch_scope()) {
        sketch_hooks->upcall(sketch_scope(), packet);
    }
}

static inline void
sketch_hook_drop__(struct dp_packet *const *packets, size_t n,
                   enum sketch_reason reason, bool freed)
{
    /* Since OVS 4.0, a batch may be longer than a burst. */
    for (size_t i = 0; i < n && sketch_scope(); i += NETDEV_MAX_BURST) {
        sketch_hooks->drop(sketch_scope(), &packets[i],
                           MIN(n - i, NETDEV_MAX_BURST), reason, freed);
    }
}

/* 'packet' is about to be freed for 'reason'. */
static inline void
sketch_hook_drop(struct dp_packet *packet, enum sketch_reason reason)
{
    sketch_hook_drop__(&packet, 1, reason, true);
}

/* Unless they are 'freed', the packets go on to further actions. */
static inline void
sketch_hook_drop_batch(const struct dp_packet_batch *batch,
                       enum sketch_reason reason, bool freed)
{
    sketch_hook_drop__(batch->packets, dp_packet_batch_size(batch), reason,
                       freed);
}

#ifdef DPDK_NETDEV
/* Like netdev-dpdk.c itself, this relies on an mbuf being a packet's start. */
static inline void
sketch_hook_drop_mbufs(struct rte_mbuf **mbufs, size_t n,
                       enum sketch_reason reason)
{
    sketch_hook_drop__((struct dp_packet **) mbufs, n, reason, true);
}

/* A policer drops 'mbuf'.  Returns true if the scope will free it, so that all
 * of a batch's can be counted at once. */
static inline bool
sketch_hook_police(struct rte_mbuf *mbuf)
{
    struct sketch_scope *scope = sketch_scope();

    if (!scope || scope->n_policed == ARRAY_SIZE(scope->policed)) {
        return false;
    }
    scope->policed[scope->n_policed++] = CONTAINER_OF(mbuf, struct dp_packet,
                                                      mbuf);
    return true;
}
#endif

/* A meter drops each packet in 'batch' that has exceeded one of its 'bands'.
 * This is for OVS 3, where a batch is at most one burst. */
static inline void
sketch_hook_meter(const struct dp_packet_batch *batch, const int *bands)
{
    struct dp_packet *dropped[NETDEV_MAX_BURST];
    size_t n = 0;

    if (sketch_scope()) {
        for (size_t i = 0; i < dp_packet_batch_size(batch); i++) {
            dropped[n] = batch->packets[i];
            n += bands[i] >= 0;
        }
        sketch_hook_drop__(dropped, n, SKETCH_METER, true);
    }
}

static inline void
sketch_hook_drop_action(const struct dp_packet_batch *batch,
                        unsigned int xlate_error, bool freed)
{
    sketch_hook_drop_batch(batch, MIN(SKETCH_PIPELINE + xlate_error,
                                      SKETCH_TRANSLATION_ERROR), freed);
}

/* An action has failed, and the packets go on. */
static inline void
sketch_hook_fail(const struct dp_packet_batch *batch,
                 enum sketch_reason reason)
{
    sketch_hook_drop_batch(batch, reason, false);
}

/* An action that sends nothing is over.  If it was the 'last', so are the
 * packets. */
static inline void
sketch_hook_discard(const struct dp_packet_batch *batch, bool last)
{
    if (last) {
        sketch_hook_drop_batch(batch, SKETCH_NO_OUTPUT, true);
    }
}

/* 'packet' is about to be copied. */
static inline void
sketch_hook_copy(const struct dp_packet *packet)
{
    if (sketch_scope()) {
        sketch_hooks->copy(sketch_scope(),
                           CONST_CAST(struct dp_packet *, packet));
    }
}

/* 'batch' is handed to a port. */
static inline void
sketch_hook_deliver(const struct dp_packet_batch *batch)
{
    struct sketch_scope *scope = sketch_scope();

    if (scope && scope->lane->n_fates) {
        sketch_hooks->deliver(scope, batch->packets,
                              dp_packet_batch_size(batch));
    }
}

/* Connection tracking keeps 'fragment' for a later batch, where it starts
 * afresh. */
static inline void
sketch_hook_keep(struct dp_packet *fragment)
{
    if (sketch_scope()) {
        sketch_hooks->deliver(sketch_scope(), &fragment, 1);
    }
    fragment->sketch_mark.fate = 0;
}

/* 'batch' is about to be put in a tunnel, which resets its metadata. */
static inline void
sketch_hook_encapsulate(const struct dp_packet_batch *batch)
{
    for (size_t i = 0; sketch_scope() && i < batch->count; i++) {
        struct dp_packet *packet = batch->packets[i];
        struct sketch_mark *mark = &packet->sketch_mark;

        if (!mark->first_port && dp_packet_is_eth(packet)) {
            mark->inner_size = dp_packet_size(packet);
            mark->first_port = odp_to_u32(packet->md.orig_in_port) + 1;
        }
    }
}

#else
#define SKETCH_ENTER(LANE, IN_PORT, OUT_PORT)
#define SKETCH_LEAVE()
#endif /* HAVE_SKETCH */

#endif /* sketch/event-hooks.h */
