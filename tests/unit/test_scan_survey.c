#include "resp/write.h"
#include "scan/history.h"
#include "scan/migration_log.h"
#include "surveys.h"

#include <setjmp.h>

#include <cmocka.h>

#define ID_1 "1111111111111111111111111111111111111111"
#define ID_2 "2222222222222222222222222222222222222222"

#define PAGE_OF_B(length, cursor) "*2\r\n$" length "\r\n" cursor "\r\n*1\r\n$1\r\nb\r\n" /* in slot 3300 */
#define NO_PAGE "*2\r\n$1\r\n0\r\n*0\r\n"

/* `probes` are the replies to SCAN. */
static struct report parse(const char *server, const char *commandstats, const char *probes)
{
    const char *texts[] = {server, "master_replid:abc\r\n", commandstats,
                           "# Keyspace\r\ndb0:keys=42,expires=1,avg_ttl=0\r\n",
                           ID_2 " 127.0.0.1:2@12 master - 0 0 3 connected 10-16383\n" ID_1
                                " 127.0.0.1:1@11 myself,master - 0 0 7 connected 0-9 [3->-" ID_2
                                "] [12-<-" ID_2 "] [13->-" ID_2 "]\n"};
    struct buffer replies = {0};
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        resp_bulk_text(&replies, texts[i]);
    buffer_append(&replies, bytes_of(probes));
    struct report report;
    struct report_question question = {DEPTH_LAYOUT, .node = &(struct endpoint){.id = ID_1}};
    assert_int_equal(report_parse(buffer_bytes(&replies), &question, &report), REPORT_WHOLE);
    report_drop_view(&report);
    struct report other;
    question.node = &(struct endpoint){.id = ID_2};
    assert_int_equal(report_parse(buffer_bytes(&replies), &question, &other), REPORT_MALFORMED);
    question.depth = DEPTH_SLOTS;
    assert_int_equal(report_parse(buffer_bytes(&replies), &question, &other), REPORT_TOO_SHALLOW);
    buffer_free(&replies);
    return report;
}

static void a_report_holds_the_nodes_own_word(void **state)
{
    (void)state;
    struct report report =
        parse("redis_version:7.0.15\r\n",
              "cmdstat_migrate:calls=5,usec=9\r\ncmdstat_restore-asking:calls=6,usec=1\r\n", "");
    assert_int_equal(holder_keys(&report.node, 0), 42);
    assert_int_equal(report.node.traces.epoch, 7);
    assert_int_equal(report.node.traces.migrations, 5);
    assert_int_equal(report.node.traces.imports, 6);
    assert_int_equal(report.owned.words[0], 0x3ff);
    assert_int_equal(report.migrating.words[0], 1 << 3);
    assert_int_equal(report.importing.words[0], 1 << 12);
}

static void the_version_tells_the_layout_only_where_the_probes_do_not(void **state)
{
    (void)state;
    static const struct {
        const char *server;
        bool slot_ordered;
    } claims[] = {
        {"redis_version:7.2.4\r\n", false},
        {"redis_version:7.4.0\r\n", true},
        {"redis_version:255.255.255\r\n", true},
        {"redis_version:7.2.4\r\nvalkey_version:7.2.5\r\n", false},
        {"redis_version:7.2.4\r\nvalkey_version:8.0.1\r\n", true},
        {"other_version:9\r\n", false},
    };
    const char *ordered = NO_PAGE PAGE_OF_B("4", "3301") PAGE_OF_B("4", "3301");
    const char *const flat[] = {PAGE_OF_B("1", "8") PAGE_OF_B("4", "3301") PAGE_OF_B("4", "3301"),
                                PAGE_OF_B("1", "0") NO_PAGE NO_PAGE,
                                NO_PAGE PAGE_OF_B("1", "1") PAGE_OF_B("1", "1"),
                                NO_PAGE NO_PAGE PAGE_OF_B("4", "3301"),
                                NO_PAGE PAGE_OF_B("19", "9286422431637966426")
                                    PAGE_OF_B("19", "9286422431637966426"),
                                "-ERR invalid cursor\r\n" NO_PAGE NO_PAGE};
    const char *const silent[] = {NO_PAGE NO_PAGE NO_PAGE, "-NOPERM\r\n", "-LOADING\r\n" NO_PAGE NO_PAGE};
    for (size_t i = 0; i < COUNT_OF(claims); i++) {
        assert_true(parse(claims[i].server, "", ordered).node.slot_ordered);
        for (size_t k = 0; k < COUNT_OF(flat); k++)
            assert_false(parse(claims[i].server, "", flat[k]).node.slot_ordered);
        for (size_t k = 0; k < COUNT_OF(silent); k++)
            assert_int_equal(parse(claims[i].server, "", silent[k]).node.slot_ordered,
                             claims[i].slot_ordered);
    }
}

/* Proxies of different releases must compute the same guard, or cursors would not survive an upgrade. */
static void the_guard_is_golden_and_ignores_what_does_not_matter(void **state)
{
    (void)state;
    struct report a = report_of(1, 0, 5000);
    struct report b = report_of(2, 5001, 16383);
    struct survey *first = survey_of(&a, &b);
    assert_int_equal(first->old_guard, 0xfc5f4);
    assert_int_equal(first->guard, 0x5387f);
    assert_int_equal(traces_hash(&a.node.traces, ROLE_TARGET, 5), 0xa4af00cc7afbb36aU);

    a.node.keys.of[0].keys = 77;
    a.node.endpoint.address.port = 1;
    struct survey *second = survey_of(&b, &a);
    assert_int_equal(second->digest, first->digest);
    survey_release(first);
    survey_release(second);
}

static unsigned slots_to_repair(const struct report *a, const struct report *b)
{
    struct report old_a = report_of(1, 0, 999);
    struct report old_b = report_of(2, 1000, 16383);
    struct survey *base = survey_of(&old_a, &old_b);
    struct survey *now = survey_of(a, b);
    unsigned count = 0;
    for (unsigned node = 0; node < 2; node++) {
        struct plan plan;
        plan_by_survey(base, node, now, &plan);
        count += slot_set_count(&plan.slots);
    }
    survey_release(base);
    survey_release(now);
    return count;
}

static void only_slots_that_may_have_moved_need_repair(void **state)
{
    (void)state;
    struct report a = report_of(1, 0, 999);
    struct report b = report_of(2, 1000, 16383);
    assert_int_equal(slots_to_repair(&a, &b), 0);
    slot_set_add(&a.importing, 2000);
    assert_int_equal(slots_to_repair(&a, &b), 1);

    a = report_of(1, 0, 1009);
    b = report_of(2, 1010, 16383);
    a.node.traces.epoch = 3;
    b.node.traces.departures = 1;
    assert_int_equal(slots_to_repair(&a, &b), 1010); /* The slots came in an unknown way. */
    a.node.traces.imports = 1;
    assert_int_equal(slots_to_repair(&a, &b), 10);
    struct report doubtful = a;
    doubtful.node.traces.was_reset = true;
    assert_int_equal(slots_to_repair(&doubtful, &b), 1010);
    doubtful = a;
    doubtful.node.traces.transfers = 1;
    assert_int_equal(slots_to_repair(&doubtful, &b), 1010);
    doubtful = a;
    slot_set_remove(&doubtful.owned, 0); /* It left in an unknown way. */
    assert_int_equal(slots_to_repair(&doubtful, &b), 1010);

    /* There and back, without a new epoch. */
    a = report_of(1, 0, 999);
    b = report_of(2, 1000, 16383);
    a.node.traces.departures = a.node.traces.migrated = a.node.traces.imports = 1;
    assert_int_equal(slots_to_repair(&a, &b), 0);
    a.node.traces.markings = 1;
    assert_int_equal(slots_to_repair(&a, &b), 1000);
    a = report_of(1, 0, 999);
    a.node.traces.process++;
    assert_int_equal(slots_to_repair(&a, &b), 1000);
}

static void a_primary_that_has_not_heard_of_its_successor_owns_nothing(void **state)
{
    (void)state;
    struct report old = report_of(1, 0, 16383);
    struct report heir = report_of(2, 0, 16383);
    struct survey *survey = survey_of(&old, &heir);
    assert_null(survey_find(survey, &old.node));
    assert_int_equal(survey_find(survey, &heir.node)->holder.slot_count, SLOT_COUNT);
    survey_release(survey);
}

static void positions_of_both_kinds_of_node_share_one_cursor(void **state)
{
    (void)state;
    struct report flat = report_of(1, 100, 199);
    struct report ordered = report_of(2, 200, 16383);
    ordered.node.slot_ordered = true;
    slot_set_add(&ordered.owned, 7);
    struct survey *survey = survey_of(&flat, &ordered);
    assert_int_equal(survey_table_bits(survey, 0), 6 + 16);
    assert_int_equal(survey_table_bits(survey, 1), 16);
    assert_int_equal(position_to_node(survey_start(survey, 1), true), 7);

    for (uint64_t seed = 0; seed < 10000; seed++) {
        size_t node = seed % 2;
        uint64_t table = hash_number(seed, 0) >> 30;
        uint64_t slot = seed % 3 ? 200 + seed : 7;
        struct cursor cursor =
            survey_pack(survey, node, position_from_node(node ? table << 14 | slot : table, node));
        unsigned unpacked = 0;
        struct position position = {0};
        assert_true(cursor_decode(cursor_encode(&cursor), &cursor));
        assert_true(survey_unpack(survey, &cursor, &unpacked, &position));
        assert_int_equal(unpacked, node);
        assert_int_equal(position_to_node(position, node),
                         node ? (table & 0xffff) << 14 | slot : table & 0x3fffff);
        assert_true(table_offset(position.table) <= table_offset(table));
    }
    survey_release(survey);
}

static bool knows(struct scan_history *history, uint32_t guard)
{
    struct survey *survey = history_find_survey(history, guard);
    bool found = survey != NULL;
    survey_release(survey);
    return found;
}

static void add_survey(struct scan_history *history, uint32_t guard, uint64_t digest)
{
    struct report only = report_of(1, 0, 0);
    struct survey *survey = survey_of(&only, NULL);
    survey->guard = guard;
    survey->digest = digest;
    history_add_survey(history, survey);
    survey_release(survey);
}

static void the_history_keeps_what_is_in_use_and_distrusts_a_collision(void **state)
{
    (void)state;
    struct scan_history *history = scan_history_create();
    for (uint32_t guard = 1; guard <= HISTORY_SURVEYS + 1; guard++) {
        add_survey(history, guard, guard);
        assert_true(knows(history, 1));
    }
    assert_false(knows(history, 2));
    for (uint32_t guard = 100; guard < 1000; guard++)
        add_survey(history, guard, guard);
    assert_true(knows(history, 1) && knows(history, 1000 - HISTORY_SURVEYS / 2));
    assert_false(knows(history, 100));
    add_survey(history, 1, 1);
    assert_true(knows(history, 1));
    add_survey(history, 1, 1000);
    add_survey(history, 1, 1);
    assert_false(knows(history, 1));
    scan_history_destroy(history);
}

static void the_guards_of_runs_are_golden(void **state)
{
    (void)state;
    struct report report = report_of(1, 0, 999);
    struct plan plan;
    plan_range(0, SLOT_COUNT, &plan);
    struct slot_run run = slot_run_on(&report, &report.importing, &plan, 5, SLOT_COUNT);
    assert_int_equal(run.last, 999);
    assert_int_equal(slot_run_guard(&run, &plan, CURSOR_REPAIR_INSIDE), 0x22ef);
    plan.base = 77;
    assert_int_equal(slot_run_guard(&run, &plan, CURSOR_NODE_REPAIR_INSIDE), 0x3de08);
}

/* The newest entry is as given, and the others are imports that ended at `others_s`. */
static bool has_only_imports(const char *operation, const char *clock, int64_t time, size_t others,
                             int64_t others_s)
{
    struct buffer log = {0};
    resp_array(&log, others + 1);
    for (size_t i = 0; i <= others; i++) {
        resp_array(&log, 4);
        resp_bulk_text(&log, "operation");
        resp_bulk_text(&log, i == 0 ? operation : "IMPORT");
        resp_bulk_text(&log, i == 0 ? clock : "last_update_time");
        resp_integer(&log, i == 0 ? time : others_s);
    }
    bool result = migration_log_has_only_imports(buffer_bytes(&log), 100);
    buffer_free(&log);
    return result;
}

static void a_log_of_migrations_must_reach_back_and_show_no_export(void **state)
{
    (void)state;
    assert_true(has_only_imports("import", "end_time", 100000, 0, 0));
    assert_true(has_only_imports("migrate", "end_time", 90000, 1, 100));
    assert_false(has_only_imports("migrate", "end_time", 100000, 1, 100));
    assert_false(has_only_imports("migrate", "end_time", -1, 1, 100));
    assert_false(has_only_imports("EXPORT", "last_update_time", 99, 1, 100));
    assert_false(has_only_imports("IMPORT", "last_update_time", 90, 0, 0));
    assert_false(has_only_imports("IMPORT", "last_update_time", 100, 31, 100));
    assert_true(has_only_imports("IMPORT", "last_update_time", 100, 31, 90));
    assert_false(migration_log_has_only_imports(BYTES("-NOPERM\r\n"), 100));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_report_holds_the_nodes_own_word),
        cmocka_unit_test(the_version_tells_the_layout_only_where_the_probes_do_not),
        cmocka_unit_test(the_guard_is_golden_and_ignores_what_does_not_matter),
        cmocka_unit_test(only_slots_that_may_have_moved_need_repair),
        cmocka_unit_test(a_primary_that_has_not_heard_of_its_successor_owns_nothing),
        cmocka_unit_test(positions_of_both_kinds_of_node_share_one_cursor),
        cmocka_unit_test(the_history_keeps_what_is_in_use_and_distrusts_a_collision),
        cmocka_unit_test(the_guards_of_runs_are_golden),
        cmocka_unit_test(a_log_of_migrations_must_reach_back_and_show_no_export),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
