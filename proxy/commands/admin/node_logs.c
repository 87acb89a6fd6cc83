#include "commands/admin/node_logs.h"

#include "resp/write.h"
#include "session/gather.h"

/* Each node lists its newest entry first; so does this, by the time in each entry's second field. */
void merge_slowlog(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    struct args args = request_args(request);
    int64_t wanted = 10;
    if (args.count > 2)
        bytes_to_int64(args.words[2], &wanted);
    int64_t count = 0;
    for (size_t i = 0; i < gather->count; i++) {
        struct resp_value entries = gather_reply(gather, i);
        gather->parts[i].rest = entries.type == '*' ? entries.text : BYTES("");
        count += entries.type == '*' ? entries.number : 0;
    }
    count = wanted < 0 ? count : MIN_OF(count, wanted);
    resp_array(out, (size_t)count);
    for (; count > 0; count--) {
        struct part *newest = gather->parts;
        int64_t newest_time = INT64_MIN;
        for (struct part *part = gather->parts; part < gather->parts + gather->count; part++) {
            int64_t time = resp_element(resp_read(part->rest), 1).number;
            if (part->rest.length > 0 && time >= newest_time) {
                newest = part;
                newest_time = time;
            }
        }
        buffer_append(out, resp_next(&newest->rest).whole);
    }
}
