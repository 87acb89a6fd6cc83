/* A cursor that is accepted is the only spelling of its fields, and can be shown to a person. */
#include "paging/cursor.h"
#include "cluster/slot.h"
#include "fuzz.h"
#include "resp/value.h"
#include "scan/progress.h"
#include "scan/scan.h"

static void check_value(uint64_t value)
{
    struct cursor cursor;
    if (!cursor_decode(value, &cursor))
        return;
    assert(value >> CURSOR_BITS == 0 && cursor_encode(&cursor) == value);
    assert(cursor.field[FIELD_SLOT] < SLOT_COUNT && cursor_part_size(&cursor) > 0);

    static struct scan_engine *engine;
    if (!engine)
        engine = scan_engine_create(&(struct scan_host){0}, scan_history_create(), NULL,
                                    &(struct scan_settings){0});
    double percent = progress_percent(engine, 0, &cursor);
    assert(percent >= 0 && percent < 100);

    struct buffer explained = {0};
    progress_explain(engine, 0, &cursor, 3, &explained);
    struct resp_value map = resp_read(buffer_bytes(&explained));
    assert(map.type == '%' && map.whole.length == explained.length);
    buffer_free(&explained);
}

/* As a client writes it, and as raw bits, which are easier for the fuzzer to steer. */
static void check(struct bytes input)
{
    uint64_t value = 0;
    if (bytes_to_uint64(input, &value))
        check_value(value);
    memcpy(&value, input.data, MIN_OF(input.length, sizeof value));
    check_value(value);
}
