#include "doctor/doctor.h"

#include "base/pool.h"
#include "doctor/differences.h"
#include "doctor/discovery.h"
#include "doctor/features.h"
#include "doctor/rights.h"
#include "doctor/slots.h"

#include <signal.h>
#include <stdlib.h>

static void examine(struct exam *exam, struct visits *visits, struct buffer *remedy)
{
    discovery_run(exam, visits);
    if (exam->view)
        slots_check(exam, visits);
    else
        findings_add(&exam->findings, FINDING_SKIPPED,
                     "the nodes and their slots, as no seed gave a topology");
    if (exam->answered_count > 0)
        features_check(exam);
    differences_check(exam);
    rights_check(exam, remedy);
    topology_release(exam->view);
    free(exam->of_node);
    free(exam->answered);
}

bool doctor_run(const struct config *config, SSL_CTX *tls, struct buffer *out)
{
    struct exam exam = {.config = config, .findings = {.config = config, .out = out}};
    struct buffer remedy = {0};
    struct visits visits;
    (void)signal(SIGPIPE, SIG_IGN); /* OpenSSL writes without MSG_NOSIGNAL */
    if (visits_init(&visits, config, tls, questions_write)) {
        examine(&exam, &visits, &remedy);
        visits_destroy(&visits);
    } else {
        findings_add(&exam.findings, FINDING_PROBLEM, "no file can be opened; raise the limit on open files");
    }
    bool sound = findings_conclude(&exam.findings);
    buffer_append(out, buffer_bytes(&remedy));
    buffer_free(&remedy);
    pool_trim();
    return sound;
}
