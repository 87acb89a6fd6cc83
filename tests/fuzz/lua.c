/* The input is a script, and also a library. */
#include "commands/scripting/script_reach.h"
#include "fuzz.h"

static void check_run(struct bytes source, struct bytes function)
{
    const struct bytes tagged[] = {BYTES("{t}*"), BYTES("1")};
    const struct bytes wide[] = {BYTES("keys"), BYTES("*")};
    struct script_reading *reading = script_reading_new(source, function);
    struct script_reach first = script_reach(reading, tagged, COUNT_OF(tagged));
    struct script_reach second = script_reach(reading, wide, COUNT_OF(wide));
    script_reading_free(reading);
    assert(first.is_known == second.is_known);
    assert(!first.too_wide || first.searches);
    assert(!second.too_wide || second.searches);
}

static void check(struct bytes input)
{
    check_run(input, (struct bytes){0});
    check_run(input, BYTES("f"));
}
