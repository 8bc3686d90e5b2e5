/* SPDX-License-Identifier: Apache-2.0 */

/* Preloaded into ovs-vswitchd, this turns our hooks on and off inside the PMD
 * every few milliseconds, and times both.  A machine's speed drifts far less
 * over that time than between windows of a second. */

#include <config.h>
#include "sketch/hook.h"

#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

/* A turn has this many batches.  The first are not timed, while the caches
 * adjust. */
#define TURN_BATCHES 2000
#define UNTIMED_BATCHES 400

/* The file that ALTERNATE_FILE names, which the benchmark reads and writes. */
static volatile struct {
    uint64_t enabled;
    uint64_t ns[2];             /* Without the hook, and with it. */
    uint64_t pairs;             /* The turns in each of those sums. */
} *shared;

static const struct sketch_hooks *real;

/* The switch's 'sketch_counting_events'. */
static volatile bool *counting_events;

static uint64_t
now_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * UINT64_C(1000000000) + now.tv_nsec;
}

static void
alternate_receive(struct sketch_lane *lane, uint32_t port,
                  const struct dp_packet_batch *batch)
{
    static __thread struct {
        unsigned int batches;
        bool hooked;
        bool events_are_off;
        uint64_t start_ns, unhooked_ns;
    } turn __attribute__((tls_model("initial-exec")));
    bool off = shared->enabled && !turn.hooked;

    if (off ? *counting_events : turn.events_are_off) {
        turn.events_are_off = off;
        *counting_events = !off;
    }

    if (!shared->enabled) {
        turn.batches = 0;
        turn.hooked = false;
        real->receive(lane, port, batch);
        return;
    }

    if (++turn.batches == UNTIMED_BATCHES) {
        turn.start_ns = now_ns();
    } else if (turn.batches == TURN_BATCHES) {
        uint64_t ns = now_ns() - turn.start_ns;

        if (turn.hooked) {
            shared->ns[0] += turn.unhooked_ns;
            shared->ns[1] += ns;
            shared->pairs++;
        }
        turn.unhooked_ns = ns;
        turn.hooked = !turn.hooked;
        turn.batches = 0;
    }
    if (turn.hooked) {
        real->receive(lane, port, batch);
    }
}

/* Replaces the table at 'hooks_', once the switch has filled it in. */
static void *
replace_hooks(void *hooks_)
{
    const struct sketch_hooks *volatile *hooks = hooks_;
    static struct sketch_hooks ours;

    while (!(real = *hooks)) {
        usleep(1000);
    }
    ours = *real;
    ours.receive = alternate_receive;
    __sync_synchronize();
    *hooks = &ours;
    return NULL;
}

/* The first object is the program itself. */
static int
add_load_address(struct dl_phdr_info *info, size_t size OVS_UNUSED,
                 void *address)
{
    *(uintptr_t *) address += info->dlpi_addr;
    return 1;
}

/* Returns the address that 'variable' holds, as nm prints it. */
static void *
address_in(const char *variable)
{
    uintptr_t address = strtoull(getenv(variable), NULL, 16);

    dl_iterate_phdr(add_load_address, &address);
    return (void *) address;
}

__attribute__((constructor)) static void
alternate_init(void)
{
    pthread_t thread;

    if (strcmp(program_invocation_short_name, "ovs-vswitchd")) {
        return;
    }
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED,
                  open(getenv("ALTERNATE_FILE"), O_RDWR), 0);
    counting_events = address_in("ALTERNATE_EVENTS");
    if (shared == MAP_FAILED
        || pthread_create(&thread, NULL, replace_hooks,
                          address_in("ALTERNATE_HOOKS"))) {
        abort();
    }
}
