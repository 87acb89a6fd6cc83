#include "respan-scan/report/notes.h"

#include "respan-scan/report/amount.h"
#include "respan-scan/report/prefixes.h"

static void note_repeats(const struct census *census, struct buffer *out)
{
    const struct repeats *repeats = &census->repeats;
    if (repeats->estimated_missed > 0)
        buffer_printf(
            out,
            "The scan brought some keys twice. Going by a sample, the figures are too high by about "
            "%s of %s keys. --unique counts each key once.\n",
            amount_count(repeats->estimated_missed).text, amount_count(census->total.keys).text);
    else if (census_may_repeat(census))
        buffer_printf(
            out,
            "The cluster changed, so keys may repeat in the figures, though a sample of one key in %s "
            "shows none that does. --unique counts each key once.\n",
            amount_count(UINT64_C(1) << repeats->halvings).text);
    else if (repeats->caught > 0)
        buffer_printf(out, "Keys that the scan repeated are counted once. Repeats left out: %s.\n",
                      amount_count(repeats->caught).text);
    if (census->run.cluster_changed)
        buffer_printf(out, "The cluster changed during the scan. A key that moved counts for the shard that "
                           "was known to have it when it was first seen.\n");
}

static void note_dropped(const struct groups *groups, const char *what, struct buffer *out)
{
    if (groups->most_bytes_dropped > 0)
        buffer_printf(
            out,
            "There are too many %s to keep, so they are approximate: one of up to %s may be missing, "
            "and one marked ~ may be that much larger. The totals are not affected.\n",
            what, amount_bytes(groups->most_bytes_dropped).text);
}

void notes_write(const struct census *census, struct buffer *out)
{
    if (!census->run.complete)
        buffer_printf(out, "This report is incomplete: the scan was interrupted, failed or left out a shard. "
                           "It counts only the keys that were seen.\n");
    if (census->run.resumed)
        buffer_printf(out, "This report is incomplete: it began at --cursor, so it lacks the keys of earlier "
                           "runs.\n");
    if (census->is_of_one_node)
        buffer_printf(out,
                      "This report is incomplete: it was given one node of a cluster instead of respan.\n");
    note_repeats(census, out);
    note_dropped(&census->prefixes, "prefixes", out);
    note_dropped(&census->tags, "hash tags", out);
    if (census->keys_with_more_prefixes > 0)
        buffer_printf(out, "Prefixes are followed for %d levels and %d bytes. Keys that go further: %s.\n",
                      MAX_PREFIX_DEPTH, MAX_PREFIX_LENGTH,
                      amount_count(census->keys_with_more_prefixes).text);
}
