/* The real scan engine on a simulated cluster, through thousands of seeded histories.
 * `test_model FIRST_SEED COUNT [PATTERN]` runs others, in the tests whose names match. */
#include "base/clock.h"
#include "cluster.h"
#include "network.h"
#include "paging/pattern.h"
#include "resp/value.h"
#include "scan/progress.h"

#include <inttypes.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>

#include <cmocka.h>

enum {
    MAX_ITERATIONS = 3,
    MAX_PARTS = 4,
    MAX_STEPS = 500000,
    MAX_ERRORS = 50,
    KEYS = 120,
    MAX_PAGES = 5 * KEYS,
};

#ifdef __SANITIZE_ADDRESS__
static uint64_t history_count = 200;
#else
static uint64_t history_count = 1000;
#endif
static uint64_t first_seed = 1;

/* One client's way from cursor 0 back to 0, or through all the parts of a split. */
struct iteration {
    struct query query;
    uint64_t cursors[MAX_PARTS];
    size_t part_count, part;
    size_t proxy;
    struct scan_job *job;
    bool has_begun, is_done, loses_reply;
    uint64_t began_at;
    unsigned returned[MAX_KEYS];
    unsigned pages, errors, repeats;
    double progress;
    bool progress_fell;
};

struct weather {
    unsigned change_percent; /* the chance of a change between two steps of the network */
    unsigned changes;        /* how many there are in all */
    uint32_t kinds; /* a bit for each kind of change that may happen; rare faults show when few are mixed */
    unsigned hop_percent;  /* the chance that a call goes to another proxy than the one before */
    unsigned loss_percent; /* the chance that a reply is lost, so that its cursor is sent again */
    void (*before_call)(const struct iteration *iteration); /* or NULL */
};

static struct {
    uint64_t seed;
    struct iteration iterations[MAX_ITERATIONS];
    size_t iteration_count;
    struct scan_counters totals;
    uint64_t moved, repeated;
    size_t max_node_count;
} history;

#define expect(condition, format, ...)                                        \
    do {                                                                      \
        if (!(condition))                                                     \
            fail_msg("seed %" PRIu64 ": " format, history.seed, __VA_ARGS__); \
    } while (0)

static bool is_selected(const struct sim_key *key, const struct query *query)
{
    return pattern_matches(query->pattern, bytes_of(key->name)) && (!query->has_type || key->is_list);
}

static void take_key(struct iteration *iteration, struct bytes name)
{
    uint64_t index = 0;
    bytes_split(&name, ':');
    assert_true(bytes_to_uint64(name, &index));
    const struct sim_key *key = &sim.keys[index];
    expect(is_selected(key, &iteration->query), "%s was not asked for", key->name);
    expect(sim_key_exists(key) || key->changed_at > iteration->began_at, "%s was invented", key->name);
    iteration->repeats += iteration->returned[index]++ > 0;
}

static void check_none_missed(const struct iteration *iteration)
{
    for (size_t i = 0; i < sim.key_count; i++) {
        const struct sim_key *key = &sim.keys[i];
        bool lasted = sim_key_exists(key) && key->changed_at <= iteration->began_at;
        expect(!lasted || !is_selected(key, &iteration->query) || iteration->returned[i] > 0, "%s was missed",
               key->name);
    }
}

static void note_progress(struct iteration *iteration, uint64_t value)
{
    struct cursor cursor;
    assert_true(value < UINT64_C(1) << 53 && cursor_decode(value, &cursor));
    double progress = value == 0 ? 100 : progress_percent(network_engine(iteration->proxy), 0, &cursor);
    iteration->progress_fell |= progress < iteration->progress;
    iteration->progress = value == 0 ? 0 : progress;
}

static void on_page(void *caller, const struct scan_result *result)
{
    struct iteration *iteration = caller;
    iteration->job = NULL;
    if (result->error.length > 0) {
        expect(bytes_start_with(result->error, "-CLUSTERDOWN"), "%.*s", (int)result->error.length,
               result->error.data);
        expect(++iteration->errors < MAX_ERRORS, "no end: %.*s", (int)result->error.length,
               result->error.data);
        return;
    }
    if (iteration->loses_reply)
        return;
    iteration->pages++;
    expect(iteration->pages < MAX_PAGES, "no end after %u pages", iteration->pages);
    for (struct bytes keys = buffer_bytes(&result->page->bulks); keys.length > 0;)
        take_key(iteration, resp_next(&keys).text);
    note_progress(iteration, result->cursor);
    iteration->cursors[iteration->part] = result->cursor;
    iteration->part += result->cursor == 0;
    iteration->is_done = iteration->part == iteration->part_count;
    if (iteration->is_done)
        check_none_missed(iteration);
}

static void call(struct iteration *iteration, const struct weather *weather)
{
    if (!iteration->has_begun)
        iteration->began_at = sim.moment;
    iteration->has_begun = true;
    if (weather->before_call)
        weather->before_call(iteration);
    if (sim_chance(weather->hop_percent))
        iteration->proxy = sim_below(PROXIES);
    iteration->loses_reply = sim_chance(weather->loss_percent);
    iteration->query.cursor = iteration->cursors[iteration->part];
    struct scan_identity identity = {.connection = (uint64_t)(iteration - history.iterations)};
    iteration->job =
        scan_job_create(network_engine(iteration->proxy), &iteration->query, identity, on_page, iteration);
    scan_job_start(iteration->job);
}

/* A client whose connection breaks sends the same cursor again. */
static void restart_proxy(void)
{
    for (struct iteration *it = history.iterations; it < history.iterations + history.iteration_count; it++) {
        if (it->job && it->proxy == PROXIES - 1) {
            scan_job_cancel(it->job);
            it->job = NULL;
        }
    }
    network_restart_proxy();
}

static const struct {
    void (*happen)(void);
    unsigned weight;
} changes[] = {
    {sim_step_move, 40}, {sim_move_whole, 8}, {sim_move_back, 8}, {sim_gossip, 5},
    {sim_stall_move, 1}, {sim_churn, 10},     {sim_rehash, 8},    {sim_fail_over, 10},
    {sim_restart, 2},    {sim_crash, 1},      {sim_revive, 3},    {sim_reset_counters, 2},
    {restart_proxy, 2},  {sim_leave_mark, 2},
};

enum {
    ONLY_MOVES = 0xf, /* the first four */
    ONLY_CHURN = 1 << 5,
};

static void change_something(uint32_t kinds)
{
    unsigned total = 0;
    void (*chosen)(void) = sim_gossip;
    for (size_t i = 0; i < COUNT_OF(changes); i++) {
        total += (kinds >> i & 1) * changes[i].weight;
        if ((kinds >> i & 1) && sim_below(total) < changes[i].weight)
            chosen = changes[i].happen;
    }
    chosen();
}

static bool all_are_done(void)
{
    for (size_t i = 0; i < history.iteration_count; i++)
        if (!history.iterations[i].is_done)
            return false;
    return true;
}

/* Later iterations begin while the first is under way. */
static void run(struct weather weather)
{
    for (unsigned step = 0; !all_are_done(); step++) {
        expect(step < MAX_STEPS, "no end after %u steps", step);
        if (weather.changes > 0 && sim_chance(weather.change_percent)) {
            change_something(weather.kinds);
            weather.changes--;
        }
        if (step % 256 == 255 && sim.node_count < 100) {
            sim_revive();
            sim_gossip();
        }
        for (size_t i = 0; i < history.iteration_count; i++) {
            struct iteration *iteration = &history.iterations[i];
            if (!iteration->job && !iteration->is_done && (iteration->has_begun || i == 0 || sim_chance(3)))
                call(iteration, &weather);
        }
        network_step();
    }
}

static void choose_iterations(void)
{
    static const char *const patterns[] = {"*",    "*",           "*rare*", "*rare*",
                                           "{0}*", "{1}k[a-f]y*", "key:1",  "*7"};
    static const uint64_t counts[] = {1, 3, 10, 50};
    struct query query = {.type = BYTES("LIST"), .has_type = sim_chance(10)};
    query.pattern = bytes_of(patterns[sim_below(COUNT_OF(patterns))]);
    query.count = counts[sim_below(COUNT_OF(counts))];
    unsigned part_bits = sim_chance(20) ? 1 + sim_below(2) : 0;
    history.iteration_count = 1 + sim_below(MAX_ITERATIONS);
    for (size_t i = 0; i < history.iteration_count; i++) {
        struct iteration *iteration = &history.iterations[i];
        *iteration =
            (struct iteration){.query = query, .part_count = 1U << part_bits, .proxy = sim_below(PROXIES)};
        for (unsigned part = 0; part_bits > 0 && part < iteration->part_count; part++)
            iteration->cursors[part] = cursor_of_part(part_bits, part);
    }
}

static struct scan_settings choose_settings(void)
{
    static const size_t small_slot_keys[] = {0, 4, 4, 1000};
    struct scan_settings settings = {.timeout_us = US_PER_S, .page_bytes = 1 << 20};
    settings.max_node_count = 2 + sim_below(40);
    settings.node_share = sim_chance(50) ? 100 : 5 + sim_below(90);
    settings.call_time_us = sim_chance(50) ? 300 : 5000;
    settings.read_ahead_memory = sim_chance(80) ? 1 << 20 : 400;
    settings.small_slot_keys = small_slot_keys[sim_below(COUNT_OF(small_slot_keys))];
    settings.narrow_bits = sim_chance(40) ? 1 + sim_below(4) : 0;
    return settings;
}

static void end_history(void)
{
    for (size_t proxy = 0; proxy < PROXIES; proxy++) {
        const struct scan_counters *counters = scan_engine_counters(network_engine(proxy));
        history.totals.pages += counters->pages;
        history.totals.repairs += counters->repairs;
        history.totals.restarts += counters->restarts;
        history.totals.read_ahead_steps += counters->read_ahead_steps;
    }
    network_destroy();
    sim_destroy();
}

/* Returns the sums of the proxies' counters. */
static struct scan_counters run_histories(uint64_t count, void (*play)(void))
{
    history.totals = (struct scan_counters){0};
    for (history.seed = first_seed; history.seed < first_seed + count; history.seed++) {
        sim.random = history.seed << 32;
        struct sim_shape shape = {.spares = 2, .keys = KEYS};
        shape.primaries = 1 + (int)sim_below(5);
        shape.slot_ordered_percent = 50 * sim_below(3);
        sim_create(shape);
        sim.denies_slot_commands = sim_chance(10);
        sim.hides_process = sim_chance(10);
        sim.ways = sim_below(WAYS);
        sim.nodes[0].lies = sim_chance(10) && shape.primaries < 3;
        struct scan_settings settings = choose_settings();
        history.max_node_count = settings.max_node_count;
        network_create(&settings);
        choose_iterations();
        play();
        assert_true(network_largest_count() <= settings.max_node_count);
        end_history();
    }
    print_message("%" PRIu64 " histories: %" PRIu64 " pages, %" PRIu64 " repairs, %" PRIu64
                  " restarts, %" PRIu64 " steps read ahead\n",
                  count, history.totals.pages, history.totals.repairs, history.totals.restarts,
                  history.totals.read_ahead_steps);
    return history.totals;
}

static void check_exact(void)
{
    for (struct iteration *it = history.iterations; it < history.iterations + history.iteration_count; it++)
        expect(it->repeats == 0 && it->errors == 0 && !it->progress_fell,
               "%u repeats, %u errors, progress %s", it->repeats, it->errors,
               it->progress_fell ? "fell" : "rose");
}

static void play_quiet(void)
{
    run((struct weather){.hop_percent = 50 * sim_below(3)});
    check_exact();
}

static void play_storm(void)
{
    struct weather weather = {.hop_percent = sim_chance(50) ? 0 : 30};
    weather.kinds = (uint32_t)sim_random();
    weather.kinds =
        sim_chance(30) ? UINT32_MAX : weather.kinds & (sim_chance(50) ? UINT32_MAX : (uint32_t)sim_random());
    weather.change_percent = 2 + sim_below(90);
    weather.changes = 1 + sim_below(sim_chance(30) ? 12 : 300);
    weather.loss_percent = sim_chance(30) ? 20 : 0;
    run(weather);
}

static void chase_tag(const struct iteration *iteration)
{
    (void)iteration;
    sim_move_on(sim.hot_slots[0]);
}

static void play_endless_reshard(void)
{
    struct weather weather = {.changes = UINT32_MAX, .kinds = ONLY_MOVES, .hop_percent = 50 * sim_below(3)};
    weather.change_percent = 1 + sim_below(15);
    weather.before_call = sim_chance(30) ? chase_tag : NULL;
    if (sim_chance(30))
        sim_leave_mark();
    run(weather);
}

/* A slot is away for just one call, in which its node may be swept. */
static void move_there_and_back(const struct iteration *iteration)
{
    (void)iteration;
    sim_move_back();
    if (sim_chance(70))
        sim_move_whole();
}

static void play_round_trips(void)
{
    run((struct weather){
        .change_percent = 3, .changes = 10, .kinds = ONLY_MOVES, .before_call = move_there_and_back});
}

/* Like iterations on one worker, at different places, while keys come and go. Their cursors are short, so
 * they are often rounded back to before what was read ahead. */
static void play_crowded_worker(void)
{
    scan_engine_configure(network_engine(0), &(struct scan_settings){.max_node_count = history.max_node_count,
                                                                     .call_time_us = 300,
                                                                     .timeout_us = US_PER_S,
                                                                     .node_share = 100,
                                                                     .read_ahead_memory = 1 << 20,
                                                                     .page_bytes = 1 << 20,
                                                                     .narrow_bits = 1 + sim_below(3)});
    struct query query = {.pattern = sim_chance(50) ? BYTES("*[0-1]") : BYTES("*[0-6]"),
                          .count = 1 + sim_below(3)};
    history.iteration_count = MAX_ITERATIONS;
    for (size_t i = 0; i < MAX_ITERATIONS; i++)
        history.iterations[i] = (struct iteration){.query = query, .part_count = 1};
    run((struct weather){.change_percent = 50, .changes = 5 + sim_below(40), .kinds = ONLY_CHURN});
}

/* A short iteration on each proxy, so that all have seen the cluster as it is. */
static void show_cluster_to_all(void)
{
    struct iteration chosen = history.iterations[0];
    history.iteration_count = 1;
    for (size_t proxy = 0; proxy < PROXIES; proxy++) {
        history.iterations[0] = (struct iteration){
            .query = {.pattern = BYTES("*"), .count = 1000}, .part_count = 1, .proxy = proxy};
        run((struct weather){0});
    }
    history.iterations[0] = chosen;
}

static void count_repeats(void)
{
    for (size_t i = 0; i < sim.key_count; i++) {
        unsigned returned = history.iterations[0].returned[i];
        history.moved += sim.keys[i].has_moved && returned > 0;
        history.repeated += returned > 1 ? returned - 1 : 0;
    }
}

static void play_one_way_reshard(void)
{
    show_cluster_to_all();
    sim.is_one_way = true;
    sim.ways = sim_chance(50) ? WAYS_MIGRATE : WAYS_ATOMIC;
    run((struct weather){.change_percent = 1 + sim_below(30),
                         .changes = 1 + sim_below(40),
                         .kinds = ONLY_MOVES,
                         .hop_percent = 50 * sim_below(3)});
    count_repeats();
}

static void replace_finished_node(const struct iteration *iteration)
{
    struct cursor cursor;
    struct buffer text = {0};
    assert_true(cursor_decode(iteration->cursors[0], &cursor));
    progress_explain(network_engine(iteration->proxy), 0, &cursor, 2, &text);
    int64_t current = resp_field(resp_read(buffer_bytes(&text)), "node-index").number;
    int finished = current > 0 ? (int)sim_below((size_t)current) : NOWHERE;
    if (finished != NOWHERE && sim.nodes[finished].is_primary) {
        sim_replace(finished);
        history.moved += !sim.nodes[finished].is_primary;
    }
    buffer_free(&text);
}

static void play_failovers_behind(void)
{
    show_cluster_to_all();
    run((struct weather){.hop_percent = 50 * sim_below(3), .before_call = replace_finished_node});
    expect(history.iterations[0].repeats == 0, "%u repeats", history.iterations[0].repeats);
}

static void a_quiet_cluster_gives_each_key_once(void **state)
{
    (void)state;
    struct scan_counters totals = run_histories(history_count / 2, play_quiet);
    assert_int_equal(totals.repairs + totals.restarts, 0);
    assert_true(totals.read_ahead_steps > 0);
}

static void no_key_is_missed_or_invented_whatever_happens(void **state)
{
    (void)state;
    struct scan_counters totals = run_histories(history_count * 2, play_storm);
    assert_true(totals.repairs > 0 && totals.restarts > 0 && totals.read_ahead_steps > 0);
}

static void iterations_end_though_resharding_does_not(void **state)
{
    (void)state;
    struct scan_counters totals = run_histories(history_count / 2, play_endless_reshard);
    assert_true(totals.repairs > 0 && totals.restarts > 0);
}

static void slots_that_leave_and_come_back_are_listed(void **state)
{
    (void)state;
    assert_true(run_histories(history_count / 2, play_round_trips).repairs > 0);
}

static void pages_read_ahead_go_only_to_their_own_cursor(void **state)
{
    (void)state;
    assert_true(run_histories(history_count / 2, play_crowded_worker).read_ahead_steps > 0);
}

static void a_reshard_repeats_less_than_twice_what_it_moves(void **state)
{
    (void)state;
    history.moved = history.repeated = 0;
    run_histories(history_count / 2, play_one_way_reshard);
    print_message("%" PRIu64 " keys moved, %" PRIu64 " repeated\n", history.moved, history.repeated);
    assert_in_range(history.repeated, 1, history.moved / 2);
}

static void a_finished_node_that_fails_over_repeats_nothing(void **state)
{
    (void)state;
    history.moved = 0;
    run_histories(history_count / 4, play_failovers_behind);
    assert_true(history.moved > 0);
}

/* The keys that do not match are only room in the tables, which the cursors must still cross. */
static void search_vast_cluster(int primaries, uint64_t keys, unsigned slot_ordered_percent)
{
    history.seed = first_seed;
    sim.random = history.seed << 32;
    sim_create((struct sim_shape){primaries, 0, 600, slot_ordered_percent});
    for (struct sim_node *node = sim.nodes; node < sim.nodes + sim.node_count; node++) {
        node->filler = keys / (uint64_t)primaries;
        uint64_t table_keys = node->slot_ordered ? keys / SLOT_COUNT : node->filler;
        node->table_bits = 64 - (unsigned)__builtin_clzll(table_keys);
    }
    network_create(&(struct scan_settings){.max_node_count = 100000,
                                           .node_share = 100,
                                           .call_time_us = 5000,
                                           .timeout_us = 10 * US_PER_S,
                                           .read_ahead_memory = 1 << 20,
                                           .page_bytes = 1 << 20});
    history.iteration_count = 1;
    history.iterations[0] =
        (struct iteration){.query = {.pattern = BYTES("*:*"), .count = 10}, .part_count = 1};
    run((struct weather){0});
    check_exact();
    print_message("%d primaries, %" PRIu64 " keys: %u calls\n", primaries, keys, history.iterations[0].pages);
    end_history();
}

static void a_billion_keys_on_a_thousand_primaries_fit_the_cursor(void **state)
{
    (void)state;
    search_vast_cluster(1000, 1000000000, 50);
}

static void tables_too_large_for_the_cursor_repeat_nothing(void **state)
{
    (void)state;
    search_vast_cluster(100, 8000000000, 50);
}

int main(int argc, char **argv)
{
    if (argc == 4)
        cmocka_set_test_filter(argv[3]);
    if (argc >= 3) {
        first_seed = strtoull(argv[1], NULL, 10);
        history_count = strtoull(argv[2], NULL, 10);
    }
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_quiet_cluster_gives_each_key_once),
        cmocka_unit_test(no_key_is_missed_or_invented_whatever_happens),
        cmocka_unit_test(iterations_end_though_resharding_does_not),
        cmocka_unit_test(slots_that_leave_and_come_back_are_listed),
        cmocka_unit_test(pages_read_ahead_go_only_to_their_own_cursor),
        cmocka_unit_test(a_reshard_repeats_less_than_twice_what_it_moves),
        cmocka_unit_test(a_finished_node_that_fails_over_repeats_nothing),
        cmocka_unit_test(a_billion_keys_on_a_thousand_primaries_fit_the_cursor),
        cmocka_unit_test(tables_too_large_for_the_cursor_repeat_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
