#include "resp/value.h"
#include "scan/engine.h"
#include "scan/progress.h"
#include "surveys.h"

#include <setjmp.h>

#include <cmocka.h>

/* Progress needs no host. */
static int create_engine(void **state)
{
    *state =
        scan_engine_create(&(struct scan_host){0}, scan_history_create(), NULL, &(struct scan_settings){0});
    return 0;
}

static struct scan_history *history_of(void **state)
{
    return ((struct scan_engine *)*state)->history;
}

static int destroy_engine(void **state)
{
    scan_history_destroy(history_of(state));
    scan_engine_destroy(*state);
    return 0;
}

static void assert_progress(const struct scan_engine *engine, struct cursor cursor, const char *expected)
{
    struct buffer reply = {0};
    char text[16];
    progress_write(engine, 0, &cursor, &reply);
    assert_true(bytes_to_string(resp_read(buffer_bytes(&reply)).text, text, sizeof text));
    assert_string_equal(text, expected);
    buffer_free(&reply);
}

static void a_table_cursor_reversed_is_the_share_done(void **state)
{
    static const struct {
        uint64_t cursor;
        const char *percent;
    } table[] = {{858947, "76.11"}, {1885267, "78.96"}, {2008915, "79.25"}, {1566163, "79.55"},
                 {962867, "79.90"}, {307123, "80.45"},  {784031, "97.43"}};
    struct report only = report_of(1, 0, SLOT_COUNT - 1);
    struct survey *survey = survey_of(&only, NULL);
    history_add_survey(history_of(state), survey);
    for (size_t i = 0; i < COUNT_OF(table); i++)
        assert_progress(*state, survey_pack(survey, 0, (struct position){.table = table[i].cursor}),
                        table[i].percent);
    survey_release(survey);
}

static void nodes_weigh_what_they_hold(void **state)
{
    struct report flat = report_of(1, 0, 8191);
    struct report ordered = report_of(2, 8192, 16383);
    flat.node.keys.of[0].keys = 200000000;
    ordered.node.keys.of[0].keys = 800000000;
    ordered.node.slot_ordered = true;
    struct survey *survey = survey_of(&flat, &ordered);
    history_add_survey(history_of(state), survey);
    assert_progress(*state, survey_pack(survey, 0, (struct position){.table = 1}), "10.00");
    assert_progress(*state, survey_pack(survey, 1, (struct position){.slot = 8192}), "20.00");
    assert_progress(*state, survey_pack(survey, 1, (struct position){.slot = 8192 + 2048}), "40.00");
    assert_progress(*state, survey_pack(survey, 1, (struct position){16383, 0xffff}), "98.80");
    survey_release(survey);
}

static void walks_count_their_slots(void **state)
{
    assert_progress(*state, (struct cursor){CURSOR_START, {0}}, "0.00");
    assert_progress(*state, (struct cursor){CURSOR_NARROW, {[FIELD_GUARD] = 1, [FIELD_POSITION] = 3}},
                    "75.00");
    assert_progress(*state, (struct cursor){CURSOR_SPLIT, {[FIELD_PART_BITS] = 2, [FIELD_SLOT] = 4096 + 512}},
                    "25.00");
    assert_progress(*state, (struct cursor){CURSOR_REPAIR, {[FIELD_SLOT] = 8192}}, "50.00");
    assert_progress(*state, (struct cursor){CURSOR_REPAIR, {[FIELD_SLOT] = 8192, [FIELD_GUARD] = 1}},
                    "99.99");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_table_cursor_reversed_is_the_share_done),
        cmocka_unit_test(nodes_weigh_what_they_hold),
        cmocka_unit_test(walks_count_their_slots),
    };
    return cmocka_run_group_tests(tests, create_engine, destroy_engine);
}
