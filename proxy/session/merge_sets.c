#include "session/merge_sets.h"

#include "base/memory.h"
#include "resp/write.h"

enum operation {
    UNION,
    INTERSECTION,
    DIFFERENCE
};

struct member {
    struct bytes wire;
    uint32_t part;
};

/* Shorter first, which puts integers in the order in which one server lists a small set of them. */
static int compare_members(const void *a, const void *b)
{
    const struct member *x = a;
    const struct member *y = b;
    if (x->wire.length != y->wire.length)
        return x->wire.length < y->wire.length ? -1 : 1;
    int order = bytes_compare(x->wire, y->wire);
    return order != 0 ? order : (x->part > y->part) - (x->part < y->part);
}

static struct member *sorted_members(struct gather *gather, size_t *count)
{
    size_t most = 0;
    for (size_t i = 0; i < gather->count; i++) {
        struct resp_value set = resp_read(gather->parts[i].reply.bytes);
        gather->parts[i].rest = resp_is_aggregate(set.type) ? set.text : BYTES("");
        most += resp_is_aggregate(set.type) ? (size_t)set.number : 0;
    }
    struct member *members = memory_array(most, sizeof *members);
    *count = 0;
    for (uint32_t i = 0; i < gather->count; i++)
        for (struct bytes rest = gather->parts[i].rest; rest.length > 0 && *count < most;)
            members[(*count)++] = (struct member){resp_next(&rest).whole, i};
    qsort(members, *count, sizeof *members, compare_members);
    return members;
}

/* Appends the members of the result, and returns how many there are. No part lists a member twice. */
static size_t combine(struct gather *gather, enum operation operation, struct buffer *out)
{
    size_t count = 0;
    size_t kept = 0;
    struct member *members = sorted_members(gather, &count);
    for (size_t first = 0, end = 0; first < count; first = end) {
        while (end < count && bytes_equal(members[end].wire, members[first].wire))
            end++;
        bool in_all = end - first == gather->count;
        bool in_first_only = end - first == 1 && members[first].part == 0;
        if (operation == UNION || (operation == INTERSECTION ? in_all : in_first_only)) {
            buffer_append(out, members[first].wire);
            kept++;
        }
    }
    free(members);
    return kept;
}

static void merge_sets(struct request *request, struct gather *gather, enum operation operation,
                       struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    char header[RESP_HEADER_SIZE];
    char type = gather->parts[0].reply.bytes.data[0] == '~' ? '~' : '*';
    size_t length = resp_format_header(header, type, (int64_t)combine(gather, operation, out));
    buffer_insert(out, 0, (struct bytes){header, length});
}

void merge_union(struct request *request, struct gather *gather, struct buffer *out)
{
    merge_sets(request, gather, UNION, out);
}

void merge_intersection(struct request *request, struct gather *gather, struct buffer *out)
{
    merge_sets(request, gather, INTERSECTION, out);
}

void merge_difference(struct request *request, struct gather *gather, struct buffer *out)
{
    merge_sets(request, gather, DIFFERENCE, out);
}

size_t merge_count_intersection(struct gather *gather)
{
    struct buffer members = {0};
    size_t count = combine(gather, INTERSECTION, &members);
    buffer_free(&members);
    return count;
}
