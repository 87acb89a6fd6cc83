/* The input is a script, and also a library. What is said to be constant holds for other arguments. */
#include "cluster/slot.h"
#include "commands/scripting/script_reach.h"
#include "fuzz.h"

static void check_run(struct bytes source, struct bytes function)
{
    const struct bytes tagged[] = {BYTES("{t}*"), BYTES("1")};
    const struct bytes wide[] = {BYTES("keys"), BYTES("*")};
    struct script_reach first = script_reach(
        &(struct script_run){source, function, tagged, COUNT_OF(tagged), slot_of_key(tagged[0])});
    struct script_reach second =
        script_reach(&(struct script_run){source, function, wide, COUNT_OF(wide), NO_ONE_SLOT});
    assert(first.is_known == second.is_known);
    assert(!first.too_wide || first.searches);
    assert(!first.is_constant || (!second.too_wide && first.uses_data == second.uses_data));
}

static void check(struct bytes input)
{
    check_run(input, (struct bytes){0});
    check_run(input, BYTES("f"));
}
