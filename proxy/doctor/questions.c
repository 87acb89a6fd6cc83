#include "doctor/questions.h"

#include "doctor/differences.h"
#include "doctor/rights.h"
#include "resp/write.h"

size_t questions_write(struct buffer *out)
{
    static const char *const commands[QUESTION_COUNT] = {
        [QUESTION_HELLO] = "HELLO",
        [QUESTION_INFO] = "INFO server persistence",
        [QUESTION_NODES] = "CLUSTER NODES",
        [QUESTION_ID] = "CLUSTER MYID",
        [QUESTION_KEY] = ("TYPE " NO_SUCH_NAME),
        [QUESTION_SCAN] = "SCAN 0 COUNT 1",
        [QUESTION_COMMAND_COUNT] = "COMMAND COUNT",
        [QUESTION_USERS] = "ACL LIST",
        [QUESTION_DATABASE] = "SELECT 1",
    };
    for (size_t i = 0; i < QUESTION_COUNT; i++) {
        if (i == QUESTION_SETTINGS)
            differences_write_config_get(out);
        else
            resp_command_text(out, commands[i]);
    }
    return QUESTION_COUNT + rights_write_probes(out);
}

struct bytes answer_version(const struct visit *visit)
{
    struct bytes version = resp_field(answer_to(visit, QUESTION_HELLO), "version").text;
    return version.length > 0 ? version
                              : resp_info_field(answer_to(visit, QUESTION_INFO).text, "redis_version");
}

struct topology *answer_view(const struct visit *visit)
{
    struct resp_value nodes = answer_to(visit, QUESTION_NODES);
    return nodes.type == '$' ? topology_parse(nodes.text, &visit->address) : NULL;
}
