/* SPDX-License-Identifier: Apache-2.0 */

/* The functions that need the private structures of lib/dpif-netdev.c.  Only
 * that file includes this one. */

#ifdef HAVE_SKETCH

/* Returns what stands for 'port_no' in ovs-sketch, or 0 if it is a tunnel or
 * no port at all.  Only the thread that runs 'pmd' may call this. */
uint32_t
dpif_netdev_sketch_port(const struct dp_netdev_pmd_thread *pmd,
                        odp_port_t port_no)
{
    const struct tx_port *p = pmd_send_port_cache_lookup(pmd, port_no);

    return p ? p->port->sketch_port : 0;
}

/* Returns the port called 'name', and stores in '*pmdp' the non-PMD thread of
 * its datapath, with a reference and with the datapath's 'non_pmd_mutex'
 * locked.  Returns null if no port of that name can send.
 *
 * Whatever removes a port or a datapath takes that lock first, so both stay
 * although the lock on all datapaths is given up. */
static struct tx_port *
dpif_netdev_sketch_lock_port(const char *name,
                             struct dp_netdev_pmd_thread **pmdp)
    OVS_NO_THREAD_SAFETY_ANALYSIS
{
    struct shash_node *node;

    ovs_mutex_lock(&dp_netdev_mutex);
    SHASH_FOR_EACH (node, &dp_netdevs) {
        struct dp_netdev *dp = node->data;
        struct tx_port *p;

        *pmdp = dp_netdev_get_pmd(dp, NON_PMD_CORE_ID);
        if (!*pmdp) {
            continue;
        }
        ovs_mutex_lock(&dp->non_pmd_mutex);
        HMAP_FOR_EACH (p, node, &(*pmdp)->send_port_cache) {
            if (!strcmp(netdev_get_name(p->port->netdev), name)) {
                ovs_mutex_unlock(&dp_netdev_mutex);
                return p;
            }
        }
        ovs_mutex_unlock(&dp->non_pmd_mutex);
        dp_netdev_pmd_unref(*pmdp);
    }
    ovs_mutex_unlock(&dp_netdev_mutex);
    return NULL;
}

/* Sends and frees 'batch', which may be empty, through the port called 'name',
 * and stores that port's counters in 'stats' unless it is null.  Returns the
 * port's MTU, or -1 if no port of that name can send.  For an empty batch it
 * returns 0 while the link is down. */
int
dpif_netdev_sketch_send(const char *name, struct dp_packet_batch *batch,
                        struct netdev_stats *stats)
    OVS_NO_THREAD_SAFETY_ANALYSIS
{
    struct dp_netdev_pmd_thread *pmd;
    struct ovs_mutex *mutex;
    struct tx_port *p;
    int mtu;

    p = dpif_netdev_sketch_lock_port(name, &pmd);
    if (!p) {
        dp_packet_delete_batch(batch, true);
        return -1;
    }

    if (netdev_get_mtu(p->port->netdev, &mtu)) {
        mtu = ETH_PAYLOAD_MAX;
    }
    if (stats) {
        netdev_get_stats(p->port->netdev, stats);
    }
    if (!dp_packet_batch_is_empty(batch)) {
        pmd_thread_ctx_time_update(pmd);
        dp_execute_output_action(pmd, batch, true, p->port->port_no);
        dp_netdev_pmd_flush_output_packets(pmd, true);
    } else if (!netdev_get_carrier(p->port->netdev)) {
        mtu = 0;
    }

    /* The datapath may be freed as soon as the lock is given up. */
    mutex = &pmd->dp->non_pmd_mutex;
    dp_netdev_pmd_unref(pmd);
    ovs_mutex_unlock(mutex);
    return mtu;
}

#endif /* HAVE_SKETCH */
