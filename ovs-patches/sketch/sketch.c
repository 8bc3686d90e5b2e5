/* SPDX-License-Identifier: Apache-2.0 */

/* Connects the datapath and the database to libovs_sketch. */

#include <config.h>
#include "sketch/sketch.h"

#include <ovs_sketch.h>
#include <string.h>

#include "coverage.h"
#include "dirs.h"
#include "dp-packet.h"
#include "fatal-signal.h"
#include "netdev.h"
#include "openvswitch/vlog.h"
#include "ovs-numa.h"
#include "simap.h"
#include "sketch/commands.h"
#include "sketch/events.h"
#include "sketch/forward.h"
#include "sketch/hook.h"
#include "sketch/inventory.h"
#include "sketch/layout.h"
#include "sketch/losses.h"
#include "smap.h"
#include "util.h"

VLOG_DEFINE_THIS_MODULE(sketch);

COVERAGE_DEFINE(sketch_received);
COVERAGE_DEFINE(sketch_reconfigure);

/* Never freed, because datapaths may outlive the bridges at exit. */
static struct ovs_sketch_switch *sketch_switch;

/* Whether the database names any monitor. */
static bool sketch_has_monitors;

/* Whether a monitor counts received packets.  Written by the main thread. */
static atomic_bool sketch_counting_received;

/* Returns true if 'error' is none, and otherwise logs it. */
static bool
sketch_check(int error, const char *action)
{
    static struct vlog_rate_limit rl = VLOG_RATE_LIMIT_INIT(1, 5);

    if (error) {
        VLOG_ERR_RL(&rl, "cannot %s: %s", action, ovs_sketch_strerror(error));
    }
    return !error;
}

static struct sketch_lane *
sketch_lane_create(const struct dp_netdev_pmd_thread *pmd,
                   unsigned int core_id)
{
    int core = core_id == OVS_CORE_UNSPEC ? -1 : core_id;
    struct ovs_sketch_lane *monitors;
    struct sketch_lane *lane;

    if (!sketch_check(ovs_sketch_lane_new(sketch_switch, core, &monitors),
                      "count a thread's packets")) {
        return NULL;
    }
    sketch_forward_wake(sketch_switch);

    lane = xzalloc_cacheline(sizeof *lane);
    lane->monitors = monitors;
    lane->pmd = pmd;
    lane->fates = sketch_events_new_fates();
    return lane;
}

static void
sketch_lane_destroy(struct sketch_lane *lane)
{
    ovs_sketch_lane_free(lane->monitors);
    free(lane->fates);
    free_cacheline(lane);
}

static uint32_t
sketch_port_add(const struct netdev *netdev)
{
    int ifindex = netdev_get_ifindex(netdev);
    uint32_t port = 0;

    sketch_losses_add_port(netdev_get_name(netdev));
    if (sketch_check(ovs_sketch_port_add(sketch_switch,
                                         netdev_get_name(netdev), &port),
                     "add a port")
        && ifindex > 0) {
        ovs_sketch_port_set_ifindex(sketch_switch, port, ifindex);
    }
    return port;
}

static void
sketch_port_remove(const char *name)
{
    sketch_losses_remove_port(name);
    sketch_check(ovs_sketch_port_remove(sketch_switch, name), "remove a port");
}

static void
sketch_receive(struct sketch_lane *lane, uint32_t port,
               const struct dp_packet_batch *batch)
{
    bool counting;

    sketch_events_receive(batch);
    atomic_read_relaxed(&sketch_counting_received, &counting);
    if (counting) {
        COVERAGE_ADD(sketch_received, dp_packet_batch_size(batch));

        /* A monitor's failure shows in sketch/show.  This thread must not
         * log. */
        ovs_sketch_observe_packets(lane->monitors, &sketch_layout,
                                   (const void *const *) batch->packets,
                                   dp_packet_batch_size(batch), port);
    }
}

/* Tells the datapath which hooks the running monitors need.  A monitor may
 * start without a change in the database, once there is memory for it. */
static void
sketch_update_points(void)
{
    static uint32_t applied;
    uint32_t points;

    if (!ovs_sketch_points(sketch_switch, &points) && points != applied) {
        applied = points;
        sketch_events_set_points(points);
        atomic_store_relaxed(&sketch_counting_received,
                             (points & OVS_SKETCH_AT_RECEIVE) != 0);
        atomic_store_relaxed(&sketch_counting, points != 0);
    }
}

static void
sketch_exit(void *aux OVS_UNUSED)
{
    ovs_sketch_hand_over(sketch_switch);
}

void
sketch_init(struct ovsdb_idl *idl)
{
    static struct sketch_hooks hooks = {
        .lane_create = sketch_lane_create,
        .lane_destroy = sketch_lane_destroy,
        .port_add = sketch_port_add,
        .port_remove = sketch_port_remove,
        .receive = sketch_receive,
    };

    if (sketch_check(ovs_sketch_switch_new(&sketch_switch), "start")) {
        sketch_check(ovs_sketch_set_rundir(sketch_switch, ovs_rundir()),
                     "offer a socket to the daemon");
        fatal_signal_add_hook(sketch_exit, NULL, NULL, true);
        sketch_events_init(sketch_switch, &hooks);
        sketch_hooks = &hooks;
        sketch_commands_init(sketch_switch);
        sketch_inventory_init(idl);
    }
}

void
sketch_configure(const struct smap *other_config)
{
    static struct smap applied = SMAP_INITIALIZER(&applied);
    const struct smap_node *node;
    const char **keys, **values;
    char *warnings;
    bool counting;
    size_t n = 0;

    if (smap_equal(&applied, other_config)) {
        return;
    }
    COVERAGE_INC(sketch_reconfigure);
    smap_destroy(&applied);
    smap_clone(&applied, other_config);

    keys = xcalloc(smap_count(other_config), sizeof *keys);
    values = xcalloc(smap_count(other_config), sizeof *values);
    sketch_has_monitors = false;
    SMAP_FOR_EACH (node, other_config) {
        if (sketch_switch && !strncmp(node->key, "sketch-", 7)) {
            sketch_has_monitors = true;
        }
        keys[n] = node->key;
        values[n++] = node->value;
    }

    /* A new monitor knows the guests from its first packet on. */
    if (sketch_has_monitors) {
        sketch_inventory_run(sketch_switch);
    }

    if (sketch_check(ovs_sketch_configure(sketch_switch, keys, values, n,
                                          &counting, &warnings),
                     "configure monitors")) {
        sketch_update_points();
        sketch_forward_wake(sketch_switch);
        for (const char *line = warnings; *line;) {
            int length = strcspn(line, "\n");

            VLOG_WARN("%.*s", length, line);
            line += length + (line[length] == '\n');
        }
        ovs_sketch_string_free(warnings);
    }
    free(keys);
    free(values);
}

void
sketch_run(void)
{
    sketch_commands_run();
    if (sketch_has_monitors) {
        sketch_inventory_run(sketch_switch);
    }
}

void
sketch_wait(void)
{
    sketch_commands_wait();
    if (sketch_has_monitors) {
        /* This comes after any change of PMDs in this turn of the loop. */
        sketch_update_points();
        sketch_inventory_wait();
    }
}

void
sketch_get_memory_usage(struct simap *usage)
{
    size_t bytes;

    if (sketch_has_monitors && !ovs_sketch_memory(sketch_switch, &bytes)) {
        simap_increase(usage, "sketch-kB", DIV_ROUND_UP(bytes, 1024));
    }
}
