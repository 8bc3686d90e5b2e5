/* Counts a file of 16-byte keys with DPDK's sketch, without sampling, once for
 * each line of input.  Each time it prints the seconds, and then its top list
 * as the places of those keys in the file. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <rte_eal.h>
#include <rte_member.h>

#define TOP 1000
#define MOST_KEYS 2500000

static char keys[MOST_KEYS][16];

static double
now(void)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int
main(int argc, char *argv[])
{
    char *options[] = { argv[0], "--no-huge", "-m", "256", "--no-pci", "-l", "0",
                        "--no-shconf", "--no-telemetry", "--log-level=1" };
    const struct rte_member_parameters parameters = {
        .name = "bench",
        .type = RTE_MEMBER_TYPE_SKETCH,
        .key_len = sizeof keys[0],
        .error_rate = 0.00006, /* About 4 MiB of counters. */
        .sample_rate = 1,
        .top_k = TOP,
        .prim_hash_seed = 1,
        .sec_hash_seed = 2,
    };
    FILE *file = argc == 2 ? fopen(argv[1], "rb") : NULL;

    if (!file || rte_eal_init(RTE_DIM(options), options) < 0) {
        return EXIT_FAILURE;
    }

    size_t n = fread(keys, sizeof keys[0], MOST_KEYS, file);
    while (getchar() != EOF) {
        struct rte_member_setsum *sketch = rte_member_create(&parameters);
        uint64_t counts[TOP];
        void *top[TOP];

        if (!sketch) {
            return EXIT_FAILURE;
        }

        double start = now();
        for (size_t i = 0; i < n; i++) {
            rte_member_add(sketch, keys[i], 1);
        }
        printf("%f", now() - start);

        int found = rte_member_report_heavyhitter(sketch, top, counts);
        for (int i = 0; i < found; i++) {
            size_t place = 0;

            while (place < n && memcmp(keys[place], top[i], sizeof keys[0])) {
                place++;
            }
            printf(" %zu", place);
        }
        putchar('\n');
        fflush(stdout);
        rte_member_free(sketch);
    }
    return EXIT_SUCCESS;
}
