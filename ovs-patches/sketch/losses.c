/* SPDX-License-Identifier: Apache-2.0 */

#include <config.h>
#include "sketch/losses.h"

#include <ovs_sketch.h>

#include "netdev-provider.h"
#include "openvswitch/thread.h"
#include "sset.h"
#include "svec.h"
#include "timeval.h"
#include "util.h"

/* With very many ports, reading takes a while.  The counters then stand for
 * this many times as long, to spare the main loop. */
#define SKETCH_LOSSES_REST 20

static struct ovs_mutex mutex = OVS_MUTEX_INITIALIZER;
static struct sset ports OVS_GUARDED_BY(mutex) = SSET_INITIALIZER(&ports);

void
sketch_losses_add_port(const char *name)
{
    ovs_mutex_lock(&mutex);
    sset_add(&ports, name);
    ovs_mutex_unlock(&mutex);
}

void
sketch_losses_remove_port(const char *name)
{
    ovs_mutex_lock(&mutex);
    sset_find_and_delete(&ports, name);
    ovs_mutex_unlock(&mutex);
}

/* A counter that a port lacks has all its bits set. */
static uint64_t
sketch_counter(uint64_t value)
{
    return value == UINT64_MAX ? 0 : value;
}

void
sketch_losses_update(struct ovs_sketch_switch *sw)
{
    static long long int next_ms;

    struct svec names = SVEC_EMPTY_INITIALIZER;
    struct ovs_sketch_port_losses *losses;
    long long int start_ms = time_msec();
    uint32_t points = 0;
    const char *name;
    size_t i, n = 0;

    ovs_sketch_points(sw, &points);
    if (!(points & OVS_SKETCH_AT_DROP) || start_ms < next_ms) {
        return;
    }

    ovs_mutex_lock(&mutex);
    SSET_FOR_EACH (name, &ports) {
        svec_add(&names, name);
    }
    ovs_mutex_unlock(&mutex);

    losses = xcalloc(names.n, sizeof *losses);
    SVEC_FOR_EACH (i, name, &names) {
        struct netdev *netdev = netdev_from_name(name);
        struct netdev_stats stats;

        if (netdev && !netdev_get_stats(netdev, &stats)) {
            losses[n++] = (struct ovs_sketch_port_losses) {
                .name = name,
                .rx_missed = sketch_counter(stats.rx_missed_errors),
                .rx_dropped = sketch_counter(stats.rx_dropped),
                .rx_errors = sketch_counter(stats.rx_errors),
                .tx_dropped = sketch_counter(stats.tx_dropped),
                .tx_errors = sketch_counter(stats.tx_errors),
            };
        }
        netdev_close(netdev);
    }
    ovs_sketch_set_port_losses(sw, losses, n);
    free(losses);
    svec_destroy(&names);

    next_ms = start_ms + (time_msec() - start_ms - 1) * SKETCH_LOSSES_REST;
}
