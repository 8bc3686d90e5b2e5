/* Uses every part of the C ABI.  tests/c_abi.rs runs it under Valgrind.
 *
 * It also stands for programs built against earlier releases: add to it, and
 * never change what it already does. */

#include <math.h>
#include <ovs_sketch.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(CONDITION)                                                    \
    do {                                                                    \
        if (!(CONDITION)) {                                                 \
            fprintf(stderr, "line %d: %s\n", __LINE__, #CONDITION);         \
            exit(EXIT_FAILURE);                                             \
        }                                                                   \
    } while (0)
#define OK(CALL) CHECK((CALL) == OVS_SKETCH_OK)
#define IS_NULL(CALL) CHECK((CALL) == OVS_SKETCH_ERROR_NULL)
#define INVALID(CALL) CHECK((CALL) == OVS_SKETCH_ERROR_INVALID)

/* Every other item has key 0, and the rest all differ. */
#define N 20000
static uint32_t keys[N];
static uint64_t ones[N], lengths[N];

static bool
holds(struct ovs_sketch_estimate size, uint64_t truth)
{
    return size.lower <= truth && truth <= size.upper;
}

static void
test_elastic(void)
{
    struct ovs_sketch_elastic *elastic = NULL;
    struct ovs_sketch_estimate size;
    struct ovs_sketch_row rows[3];
    size_t n;

    INVALID(elastic_new(0, 65536, 1, &elastic));
    INVALID(elastic_new(OVS_SKETCH_MAX_KEY_SIZE + 1, 65536, 1, &elastic));
    INVALID(elastic_new(4, SIZE_MAX, 1, &elastic));
    IS_NULL(elastic_new(4, 65536, 1, NULL));
    CHECK(!elastic);
    OK(elastic_new(4, 65536, 1, &elastic));

    OK(elastic_insert(elastic, &keys[0], 4, 1, 64));
    OK(elastic_insert_batch(elastic, keys, 4, ones, lengths, N));
    OK(elastic_insert_batch(elastic, NULL, 4, NULL, NULL, 0));
    IS_NULL(elastic_insert(NULL, keys, 4, 1, 1));
    IS_NULL(elastic_insert(elastic, NULL, 4, 1, 1));
    IS_NULL(elastic_insert_batch(elastic, keys, 4, ones, NULL, N));
    INVALID(elastic_insert(elastic, keys, 8, 1, 1));
    INVALID(elastic_insert_batch(elastic, keys, 4, ones, lengths, SIZE_MAX));
    INVALID(elastic_query(elastic, keys, 4, 7, &size));

    OK(elastic_query(elastic, &keys[N - 1], 4, OVS_SKETCH_BY_PACKETS, &size));
    CHECK(holds(size, 1));
    OK(elastic_top(elastic, OVS_SKETCH_BY_BYTES, rows, 3, &n));
    CHECK(n == 3 && !memcmp(rows[0].key, &keys[0], 4));
    CHECK(rows[0].size.lower == 64 + N / 2 * 100);
    CHECK(rows[0].size.upper == rows[0].size.lower);

    OK(elastic_clear(elastic));
    OK(elastic_top(elastic, OVS_SKETCH_BY_BYTES, rows, 3, &n));
    CHECK(n == 0);
    elastic_free(elastic);
    elastic_free(NULL);
}

static void
test_skipper_before_fastpath(void)
{
    struct ovs_sketch_fastpath *fastpath;
    struct ovs_sketch_skipper *skipper;
    struct ovs_sketch_estimate size;
    struct ovs_sketch_row row;
    static uint64_t weights[N];
    uint64_t weight, seen, rate, total, max_error, sum;
    size_t n, kept = 0;

    INVALID(skipper_new(0, 0.01, 1, &skipper));
    INVALID(fastpath_new(4, 0, 1, &fastpath));
    OK(skipper_new(0.1, 0.01, 1, &skipper));
    OK(fastpath_new(4, 64, 1, &fastpath));
    IS_NULL(skipper_add(NULL, 1, &weight));
    IS_NULL(skipper_add(skipper, 1, NULL));
    IS_NULL(fastpath_update(NULL, keys, 4, 1));
    INVALID(fastpath_update(fastpath, keys, 3, 1));

    OK(skipper_add(skipper, 1, &weight));
    CHECK(weight == 1);
    OK(fastpath_update(fastpath, &keys[0], 4, weight));
    OK(skipper_add_batch(skipper, NULL, N, weights));
    OK(fastpath_update_batch(fastpath, keys, 4, weights, N));
    sum = weight;
    for (size_t i = 0; i < N; i++) {
        kept += weights[i] > 0;
        sum += weights[i];
    }
    OK(skipper_totals(skipper, &seen, &rate));
    CHECK(seen == N + 1 && rate == 18 && kept < N / 4);
    OK(fastpath_totals(fastpath, &total, &max_error));
    CHECK(total == sum && max_error > 0 && max_error < total / 48);

    OK(fastpath_top(fastpath, &row, 1, &n));
    CHECK(n == 1 && !memcmp(row.key, &keys[0], 4));
    OK(fastpath_query(fastpath, &keys[0], 4, &size));
    OK(skipper_interval(skipper, size, &size));
    CHECK(holds(size, N / 2 + 1) && size.upper - size.lower < N / 8);

    OK(skipper_clear(skipper));
    OK(skipper_add_batch(skipper, lengths, 2, weights));
    CHECK(weights[0] == 100 && weights[1] == 100);
    OK(fastpath_clear(fastpath));
    OK(fastpath_query(fastpath, &keys[0], 4, &size));
    CHECK(size.upper == 0);
    skipper_free(skipper);
    fastpath_free(fastpath);
}

static void
test_qmax(void)
{
    const uint64_t ids[] = { 1, 2 };
    struct ovs_sketch_item items[8];
    struct ovs_sketch_qmax *qmax;
    double threshold;
    size_t n;

    INVALID(qmax_new(0, 1, &qmax));
    OK(qmax_new(5, 1, &qmax));
    for (uint64_t i = 0; i < N; i++) {
        OK(qmax_add(qmax, i, i * 7919 % N));
    }
    IS_NULL(qmax_add(NULL, 0, 1));
    INVALID(qmax_add(qmax, 0, NAN));
    INVALID(qmax_add_batch(qmax, ids, (const double[]) { 1e9, NAN }, 2));
    OK(qmax_add_batch(qmax, ids, (const double[]) { 0, 1e6 }, 2));

    OK(qmax_top(qmax, items, 8, &n));
    CHECK(n == 5 && items[0].id == 2 && items[4].value == N - 4);
    OK(qmax_threshold(qmax, &threshold));
    CHECK(threshold > 0 && threshold <= N - 4);
    OK(qmax_clear(qmax));
    OK(qmax_top(qmax, items, 8, &n));
    CHECK(n == 0);
    qmax_free(qmax);
}

static void
test_switch(void)
{
    static const uint8_t udp[60] = {
        [12] = 0x08, [14] = 0x45, [17] = 46, [23] = 17, [26] = 10, [29] = 1,
    };
    const struct ovs_sketch_frame frames[] = {
        { udp, sizeof udp, 70000 }, { NULL, 60, 60 },
    };
    const char *names[] = { "sketch-a", "sketch-b" };
    const char *options[] = { "--key src,port --memory 64KiB", "--nonsense" };
    const char *top[] = { "sketch/top", "--last", "1h", "--json" };
    struct ovs_sketch_switch *sw;
    struct ovs_sketch_lane *lane;
    uint32_t port;
    bool counting;
    char *text;

    OK(ovs_sketch_switch_new(&sw));
    IS_NULL(ovs_sketch_set_rundir(sw, NULL));
    OK(ovs_sketch_lane_new(sw, 3, &lane));
    OK(ovs_sketch_port_add(sw, "vm1", &port));
    CHECK(ovs_sketch_command(sw, 4, top, &text) == OVS_SKETCH_ERROR_COMMAND);
    ovs_sketch_string_free(text);
    OK(ovs_sketch_configure(sw, names, options, 2, &counting, &text));
    CHECK(counting && strstr(text, "--nonsense"));
    ovs_sketch_string_free(text);

    OK(ovs_sketch_observe(lane, frames, 2, port));
    IS_NULL(ovs_sketch_observe(NULL, frames, 2, port));
    OK(ovs_sketch_port_remove(sw, "vm1"));
    OK(ovs_sketch_command(sw, 4, top, &text));
    CHECK(strstr(text, "\"packets\":2,\"bytes\":70060,\"unkeyed_packets\":1"));
    CHECK(strstr(text, "{\"src\":\"10.0.0.1\",\"port\":\"vm1\"}"));
    ovs_sketch_string_free(text);

    CHECK(!strcmp(ovs_sketch_command_name(0), "sketch/show"));
    CHECK(!ovs_sketch_command_name(SIZE_MAX));
    OK(ovs_sketch_hand_over(sw));
    ovs_sketch_switch_free(sw);
    ovs_sketch_lane_free(lane);
}

static int
count_frames(void *aux, const char *port,
             const struct ovs_sketch_frame *frames, size_t n)
{
    CHECK(!strcmp(port, "out"));
    for (size_t i = 0; i < n; i++) {
        CHECK(frames[i].stored > 42 && frames[i].data[45] == 5);
        ++*(size_t *) aux;
    }
    return 1500;
}

static uint64_t
unknown_drops(void *aux, const char *port)
{
    CHECK(aux && port);
    return UINT64_MAX;
}

static void
test_forward(void)
{
    static const uint8_t zeros[60];
    const struct ovs_sketch_frame frame = { zeros, 60, 60 };
    const char *name = "sketch-a";
    const char *options = "--mode forward --output-port out";
    size_t sent = 0;
    const struct ovs_sketch_egress egress = {
        count_frames, unknown_drops, &sent,
    };
    const struct ovs_sketch_egress nothing = { NULL, NULL, NULL };
    struct ovs_sketch_switch *sw;
    struct ovs_sketch_lane *lane;
    bool counting, forwarding;
    uint32_t port;
    int rest_ms;
    char *text;

    OK(ovs_sketch_switch_new(&sw));
    OK(ovs_sketch_is_forwarding(sw, &forwarding));
    CHECK(!forwarding);
    OK(ovs_sketch_configure(sw, &name, &options, 1, &counting, &text));
    ovs_sketch_string_free(text);
    OK(ovs_sketch_is_forwarding(sw, &forwarding));
    CHECK(forwarding);
    OK(ovs_sketch_lane_new(sw, 3, &lane));
    OK(ovs_sketch_port_add(sw, "vm1", &port));
    OK(ovs_sketch_port_set_ifindex(sw, port, 7));
    OK(ovs_sketch_observe(lane, &frame, 1, port));
    IS_NULL(ovs_sketch_forward(sw, &nothing, &rest_ms));
    OK(ovs_sketch_forward(sw, &egress, &rest_ms));
    CHECK(rest_ms >= 0);
    ovs_sketch_lane_free(lane);
    OK(ovs_sketch_forward(sw, &egress, &rest_ms));
    CHECK(rest_ms == -1 && sent > 0);
    ovs_sketch_switch_free(sw);
}

static void
test_packets_only(void)
{
    struct ovs_sketch_elastic *elastic = NULL;
    struct ovs_sketch_estimate size;
    struct ovs_sketch_row row;
    uint64_t excess = 0;
    size_t n;

    INVALID(elastic_new_packets_only(0, 65536, 1, &elastic));
    INVALID(elastic_new_packets_only(4, 100, 1, &elastic));
    IS_NULL(elastic_new_packets_only(4, 65536, 1, NULL));
    CHECK(!elastic);
    OK(elastic_new_packets_only(4, 100000, 1, &elastic));

    OK(elastic_insert(elastic, &keys[0], 4, 300, 64));
    OK(elastic_insert_batch(elastic, keys, 4, ones, NULL, N));
    OK(elastic_insert_batch(elastic, keys, 4, ones, lengths, 1));
    IS_NULL(elastic_insert_batch(elastic, keys, 4, NULL, lengths, N));
    INVALID(elastic_query(elastic, keys, 4, OVS_SKETCH_BY_BYTES, &size));
    INVALID(elastic_top(elastic, OVS_SKETCH_BY_BYTES, &row, 1, &n));

    OK(elastic_top(elastic, OVS_SKETCH_BY_PACKETS, &row, 1, &n));
    CHECK(n == 1 && !memcmp(row.key, &keys[0], 4));
    CHECK(row.size.lower == 301 + N / 2 && row.size.upper == row.size.lower);
    for (size_t i = 1; i < N; i += 2) {
        OK(elastic_query(elastic, &keys[i], 4, OVS_SKETCH_BY_PACKETS, &size));
        CHECK(holds(size, 1));
        excess += size.upper - 1;
    }
    CHECK(excess < N / 10);
    elastic_free(elastic);
}

/* Key 'i' has a weight of 'i' + 2, and differs from key 0 in byte 'i' - 1
 * alone.  The keys end where their allocation does, so that Valgrind sees any
 * read beyond them. */
static void
test_key_size(size_t key_size)
{
    enum { MOST = OVS_SKETCH_MAX_KEY_SIZE + 1 };
    size_t count = key_size + 1, n;
    uint8_t *bytes = malloc(count * key_size);
    struct ovs_sketch_elastic *elastics[2];
    struct ovs_sketch_fastpath *fastpath;
    struct ovs_sketch_row rows[3][MOST];
    struct ovs_sketch_estimate size;
    uint64_t weights[MOST];

    CHECK(bytes);
    for (size_t i = 0; i < count; i++) {
        for (size_t j = 0; j < key_size; j++) {
            bytes[i * key_size + j] = j + 1 == i ? 0xff : j + 1;
        }
        weights[i] = i + 1;
    }

    OK(elastic_new(key_size, 1 << 19, 1, &elastics[0]));
    OK(elastic_new_packets_only(key_size, 1 << 19, 1, &elastics[1]));
    for (size_t k = 0; k < 2; k++) {
        OK(elastic_insert_batch(elastics[k], bytes, key_size, weights, ones,
                                count));
        for (size_t i = 0; i < count; i++) {
            const uint8_t *key = &bytes[i * key_size];

            OK(elastic_insert(elastics[k], key, key_size, 1, 1));
            OK(elastic_query(elastics[k], key, key_size, OVS_SKETCH_BY_PACKETS,
                             &size));
            CHECK(size.estimate == i + 2);
        }
        OK(elastic_top(elastics[k], OVS_SKETCH_BY_PACKETS, rows[k], MOST, &n));
        CHECK(n == count);
        elastic_free(elastics[k]);
    }

    OK(fastpath_new(key_size, MOST, 1, &fastpath));
    OK(fastpath_update_batch(fastpath, bytes, key_size, weights, count));
    for (size_t i = 0; i < count; i++) {
        OK(fastpath_update(fastpath, &bytes[i * key_size], key_size, 1));
        OK(fastpath_query(fastpath, &bytes[i * key_size], key_size, &size));
        CHECK(size.estimate == i + 2);
    }
    OK(fastpath_top(fastpath, rows[2], MOST, &n));
    CHECK(n == count);
    fastpath_free(fastpath);

    for (size_t i = 0; i < count; i++) {
        uint8_t padded[OVS_SKETCH_MAX_KEY_SIZE] = { 0 };

        memcpy(padded, &bytes[i * key_size], key_size);
        for (size_t k = 0; k < 3; k++) {
            CHECK(!memcmp(rows[k][count - 1 - i].key, padded, sizeof padded));
        }
    }
    free(bytes);
}

/* A switch's own description of a packet. */
struct packet {
    uint32_t length;
    uint16_t start, contiguous;
    const uint8_t *buffer;
};

static uint32_t
stored_bytes(const void *packet)
{
    return ((const struct packet *) packet)->contiguous;
}

static void
test_packets_in_place(void)
{
    static const uint8_t buffer[64] = {
        [16] = 0x08, [18] = 0x45, [21] = 46, [27] = 17, [30] = 10, [33] = 1,
    };
    const struct packet whole = { 60, 4, 60, buffer };
    const struct packet chained = { 70000, 4, 60, buffer };
    const struct packet cut = { 60, 4, 10, buffer };
    const void *packets[] = { &whole, &chained, &cut };
    struct ovs_sketch_layout layout = {
        .buffer = offsetof(struct packet, buffer),
        .start = offsetof(struct packet, start),
        .length = offsetof(struct packet, length),
        .contiguous = offsetof(struct packet, contiguous),
    };
    const char *name = "sketch-a", *options = "--key src --memory 64KiB";
    const char *top[] = { "sketch/top", "--last", "1h", "--json" };
    struct ovs_sketch_switch *sw;
    struct ovs_sketch_lane *lane;
    bool counting;
    char *text;

    OK(ovs_sketch_switch_new(&sw));
    OK(ovs_sketch_lane_new(sw, 3, &lane));
    OK(ovs_sketch_configure(sw, &name, &options, 1, &counting, &text));
    ovs_sketch_string_free(text);

    IS_NULL(ovs_sketch_observe_packets(lane, &layout, packets, 3, 0));
    layout.stored = stored_bytes;
    IS_NULL(ovs_sketch_observe_packets(lane, NULL, packets, 3, 0));
    OK(ovs_sketch_observe_packets(lane, &layout, packets, 3, 0));
    OK(ovs_sketch_command(sw, 4, top, &text));
    CHECK(strstr(text, "\"packets\":3,\"bytes\":70120,\"unkeyed_packets\":1"));
    CHECK(strstr(text, "{\"src\":\"10.0.0.1\"}"));
    ovs_sketch_string_free(text);
    ovs_sketch_lane_free(lane);
    ovs_sketch_switch_free(sw);
}

static void
test_events_and_inventory(void)
{
    static const uint8_t buffer[60] = {
        [12] = 0x08, [14] = 0x45, [17] = 46, [23] = 17, [26] = 10, [29] = 1,
    };
    const struct ovs_sketch_frame frame = { buffer, 60, 60 };
    const struct packet packet = { 60, 0, 60, buffer };
    const void *packets[] = { &packet };
    const struct ovs_sketch_layout layout = {
        .buffer = offsetof(struct packet, buffer),
        .start = offsetof(struct packet, start),
        .length = offsetof(struct packet, length),
        .contiguous = offsetof(struct packet, contiguous),
        .stored = stored_bytes,
    };
    const struct ovs_sketch_tunnel tunnel = { .key = 7, .udp_port = 6081 };
    const struct ovs_sketch_port_losses losses = { "vm0", 4321, 0, 0, 0, 0 };
    const char *names[] = { "sketch-drops", "sketch-upcalls" };
    const char *options[] = { "--at drop --tenants --memory 256KiB",
                              "--at upcall --memory 256KiB" };
    const char *drops[] = { "sketch/drops", "--last=1h", "--key=vm,reason",
                            "--json" };
    const char *upcalls[] = { "sketch/upcalls", "--last=1h", "--json" };
    const char *show[] = { "sketch/show", "--json" };
    struct ovs_sketch_switch *sw;
    struct ovs_sketch_lane *lane;
    uint32_t port, points;
    uint8_t meter;
    bool counting;
    size_t bytes;
    char *text;

    OK(ovs_sketch_switch_new(&sw));
    OK(ovs_sketch_enable_events(sw));
    OK(ovs_sketch_port_add(sw, "vm0", &port));
    CHECK(ovs_sketch_set_inventory(sw, "[no JSON"));
    OK(ovs_sketch_set_inventory(sw, "{\"interfaces\":[{\"name\":\"vm0\","
                                "\"external_ids\":{\"vm-name\":\"web\"}}]}"));
    OK(ovs_sketch_lane_new(sw, -1, &lane));
    OK(ovs_sketch_configure(sw, names, options, 2, &counting, &text));
    ovs_sketch_string_free(text);
    OK(ovs_sketch_points(sw, &points));
    CHECK(points == (OVS_SKETCH_AT_DROP | OVS_SKETCH_AT_UPCALL));
    OK(ovs_sketch_memory(sw, &bytes));
    CHECK(bytes >= 1 << 20);

    CHECK(ovs_sketch_reason_code("no such reason", &meter));
    OK(ovs_sketch_reason_code("meter", &meter));
    OK(ovs_sketch_observe_drops(lane, &frame, 1, port, NULL, meter, 0));
    OK(ovs_sketch_observe_dropped_packets(lane, &layout, packets, 1, port,
                                          meter, 0));
    OK(ovs_sketch_command(sw, 4, drops, &text));
    CHECK(strstr(text, "\"packets\":2,\"bytes\":120"));
    CHECK(strstr(text, "\"vm\":\"web\""));
    CHECK(strstr(text, "\"reason\":\"meter\""));
    ovs_sketch_string_free(text);

    OK(ovs_sketch_observe_upcalls(lane, &frame, 1, port, &tunnel));
    OK(ovs_sketch_command(sw, 3, upcalls, &text));
    CHECK(strstr(text, "\"packets\":1,"));
    ovs_sketch_string_free(text);

    OK(ovs_sketch_set_port_losses(sw, &losses, 1));
    OK(ovs_sketch_command(sw, 2, show, &text));
    CHECK(strstr(text, "\"rx_missed\":4321"));
    ovs_sketch_string_free(text);
    ovs_sketch_lane_free(lane);
    ovs_sketch_switch_free(sw);
}

int
main(void)
{
    for (uint32_t i = 0; i < N; i++) {
        keys[i] = i % 2 ? i : 0;
        ones[i] = 1;
        lengths[i] = 100;
    }
    test_elastic();
    test_skipper_before_fastpath();
    test_qmax();
    test_switch();
    test_forward();
    test_packets_in_place();
    test_events_and_inventory();
    test_packets_only();
    for (size_t size = 1; size <= OVS_SKETCH_MAX_KEY_SIZE; size++) {
        test_key_size(size);
    }
    CHECK(strstr(ovs_sketch_strerror(OVS_SKETCH_ERROR_NULL), "null"));
    return EXIT_SUCCESS;
}
