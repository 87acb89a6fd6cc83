#include "doctor/features.h"

#include <inttypes.h>

static bool listens_beyond_loopback(const struct config *config)
{
    const struct address_list *lists[] = {&config->proxy.listen, &config->tls.listen};
    for (size_t i = 0; i < COUNT_OF(lists); i++)
        for (size_t j = 0; j < lists[i]->count; j++)
            if (!address_is_local(&lists[i]->items[j]))
                return true;
    return false;
}

static void check_sign_in(struct exam *exam)
{
    const struct config *config = exam->config;
    bool wants_password = false;
    for (size_t i = 0; i < exam->answered_count; i++)
        wants_password |=
            bytes_start_with(visit_reply(exam->answered[i], VISIT_GREETING, 0).whole, "-NOAUTH");
    if (wants_password)
        findings_add(
            &exam->findings, FINDING_NOTE,
            "clients sign in with AUTH, as they would on a node; the proxy's password is only its own");
    else if (listens_beyond_loopback(config) && !config->proxy.allow_open_access)
        findings_add(
            &exam->findings, FINDING_WARNING,
            "the default user needs no password, so clients on other machines get DENIED unless they "
            "sign in; give it one, or set \"allow_open_access = yes\" in [proxy]");
}

/* A user who may not SELECT may still be shown the setting, and a server that lacks the setting has none. */
static void check_databases(struct exam *exam)
{
    struct findings *findings = &exam->findings;
    const struct visit *visit = exam->answered[0];
    struct resp_value selected = answer_to(visit, QUESTION_DATABASE);
    struct resp_value settings = answer_to(visit, QUESTION_SETTINGS);
    bool is_denied = bytes_start_with(selected.whole, "-NOPERM");
    uint64_t count = 0;
    bytes_to_uint64(resp_field(settings, "cluster-databases").text, &count);
    exam->has_databases = count > 1 || selected.type == '+';

    if (count > 1)
        findings_add(findings, FINDING_OK, "there are numbered databases, 0 to %" PRIu64, count - 1);
    else if (exam->has_databases)
        findings_add(findings, FINDING_OK, "there are numbered databases");
    else if (is_denied && settings.type != '*')
        findings_add(findings, FINDING_SKIPPED, "whether there are numbered databases: SELECT 1 is refused");
    else
        findings_add(findings, FINDING_NOTE,
                     "there are no numbered databases, only database 0; others need Valkey 9 with "
                     "\"cluster-databases\"");
    if (is_denied && bytes_contain(selected.text, "database"))
        findings_add(findings, FINDING_WARNING,
                     "the proxy's user may not use database 1, so scans may fail there; give it alldbs");
}

void features_check(struct exam *exam)
{
    check_sign_in(exam);
    check_databases(exam);
}
