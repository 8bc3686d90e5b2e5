/* SPDX-License-Identifier: Apache-2.0 */

/* The thread that sends the datagrams of monitors in forward mode.
 *
 * It sends as the datapath's non-PMD thread does, so a PMD never takes a
 * buffer or a lock for a sample, and never waits for the output port. */

#include <config.h>
#include "sketch/forward.h"

#include <ovs_sketch.h>

#include "coverage.h"
#include "dp-packet.h"
#include "latch.h"
#include "netdev.h"
#include "openvswitch/poll-loop.h"
#include "openvswitch/vlog.h"
#include "ovs-thread.h"
#include "sketch/hook.h"
#include "util.h"

VLOG_DEFINE_THIS_MODULE(sketch_forward);

COVERAGE_DEFINE(sketch_datagram);

/* How long to rest after a failure. */
#define SKETCH_RETRY_MS 1000

static struct latch wake;

static int
sketch_forward_send(void *aux OVS_UNUSED, const char *port,
                    const struct ovs_sketch_frame *frames, size_t n)
{
    size_t i = 0;
    int mtu;

    COVERAGE_ADD(sketch_datagram, n);
    do {
        struct dp_packet_batch batch;

        dp_packet_batch_init(&batch);
        for (; i < n && batch.count < NETDEV_MAX_BURST; i++) {
            dp_packet_batch_add(&batch, dp_packet_clone_data(frames[i].data,
                                                             frames[i].stored));
        }
        mtu = dpif_netdev_sketch_send(port, &batch, NULL);
    } while (i < n && mtu >= 0);
    return mtu;
}

static uint64_t
sketch_forward_dropped(void *aux OVS_UNUSED, const char *port)
{
    struct netdev_stats stats = { .tx_dropped = UINT64_MAX };
    struct dp_packet_batch none;

    dp_packet_batch_init(&none);
    dpif_netdev_sketch_send(port, &none, &stats);
    return stats.tx_dropped;
}

static void *
sketch_forward_main(void *sw)
{
    static const struct ovs_sketch_egress egress = {
        .send = sketch_forward_send,
        .dropped = sketch_forward_dropped,
    };

    for (;;) {
        static struct vlog_rate_limit rl = VLOG_RATE_LIMIT_INIT(1, 5);
        int rest_ms = SKETCH_RETRY_MS;
        int error = ovs_sketch_forward(sw, &egress, &rest_ms);

        if (error) {
            VLOG_ERR_RL(&rl, "cannot send samples: %s",
                        ovs_sketch_strerror(error));
        }
        if (rest_ms < 0) {
            latch_wait(&wake);
            poll_block();
            latch_poll(&wake);
        } else {
            coverage_try_clear();

            /* Unlike poll_block(), this does not log a busy thread. */
            xnanosleep(rest_ms * UINT64_C(1000000));
        }
    }
    return NULL;
}

void
sketch_forward_wake(struct ovs_sketch_switch *sw)
{
    static struct ovsthread_once once = OVSTHREAD_ONCE_INITIALIZER;
    bool forwarding;

    if (ovs_sketch_is_forwarding(sw, &forwarding) || !forwarding) {
        return;
    }
    if (ovsthread_once_start(&once)) {
        latch_init(&wake);
        ovs_thread_create("sketch_forward", sketch_forward_main, sw);
        ovsthread_once_done(&once);
    }
    latch_set(&wake);
}
