#include "scan/surveyor.h"

#include "base/memory.h"

#include <stdio.h>

enum {
    MAX_IN_FLIGHT = 64 /* bounds the replies that arrive at once, each of which describes the whole cluster */
};

/* One node of the running reading. */
struct visit {
    struct surveyor *surveyor;
    struct endpoint endpoint;
    bool optional; /* nobody says that it owns a slot, but it may be importing one */
    bool answered;
    struct scan_exchange *exchange;
    struct report report;
};

struct surveyor {
    struct scan_engine *engine;
    struct list served; /* by the running reading */
    struct list waiting;
    struct visit **visits; /* at most TOPOLOGY_MAX_NODES; none between readings */
    size_t visit_count, sent, in_flight;
    char cause[CAUSE_SIZE]; /* why a node could not be read, or empty */
};

static void begin(struct surveyor *surveyor);
static void send_more(struct surveyor *surveyor);

struct surveyor *surveyor_create(struct scan_engine *engine)
{
    struct surveyor *surveyor = memory_new(sizeof *surveyor);
    surveyor->engine = engine;
    list_init(&surveyor->served);
    list_init(&surveyor->waiting);
    return surveyor;
}

static void clear_visits(struct surveyor *surveyor)
{
    for (size_t i = 0; i < surveyor->visit_count; i++) {
        exchange_abandon(&surveyor->visits[i]->exchange);
        free(surveyor->visits[i]);
    }
    free((void *)surveyor->visits);
    surveyor->visits = NULL;
    surveyor->visit_count = surveyor->sent = surveyor->in_flight = 0;
}

void surveyor_destroy(struct surveyor *surveyor)
{
    clear_visits(surveyor);
    free(surveyor);
}

static void add_visit(struct surveyor *surveyor, const struct endpoint *endpoint, bool optional)
{
    struct visit *visit = memory_new(sizeof *visit);
    visit->surveyor = surveyor;
    visit->endpoint = *endpoint;
    visit->optional = optional;
    size_t size = (surveyor->visit_count + 1) * sizeof(struct visit *);
    surveyor->visits = (struct visit **)memory_resize((void *)surveyor->visits, size);
    surveyor->visits[surveyor->visit_count++] = visit;
}

static struct visit *find_visit(const struct surveyor *surveyor, const char *id)
{
    for (size_t i = 0; i < surveyor->visit_count; i++)
        if (strcmp(surveyor->visits[i]->endpoint.id, id) == 0)
            return surveyor->visits[i];
    return NULL;
}

/* The routing map may lag, so whoever a node names as an owner is asked as well. */
static void follow_view(struct surveyor *surveyor, const struct topology *view)
{
    for (size_t i = 0; i < view->node_count && surveyor->visit_count < TOPOLOGY_MAX_NODES; i++) {
        const struct topology_node *node = &view->nodes[i];
        if (node->slot_count > 0 && !find_visit(surveyor, node->endpoint.id)) {
            add_visit(surveyor, &node->endpoint, false);
            engine_refresh_routing(surveyor->engine);
        }
    }
}

static struct survey *put_together(const struct surveyor *surveyor)
{
    const struct report **reports =
        (const struct report **)memory_array(surveyor->visit_count, sizeof(void *));
    size_t count = 0;
    for (size_t i = 0; i < surveyor->visit_count; i++)
        if (surveyor->visits[i]->answered)
            reports[count++] = &surveyor->visits[i]->report;
    struct survey *survey = survey_build(reports, count);
    free((void *)reports);
    return survey;
}

/* A slot that nobody claims is merely not clean. But if a node was silent, that may be a whole shard's
 * slots, and asking again is cheaper than listing them all. */
static void finish(struct surveyor *surveyor)
{
    char cause[CAUSE_SIZE];
    struct survey *survey = put_together(surveyor);
    bool failed = survey->claimed == 0 || (survey->claimed < SLOT_COUNT && surveyor->cause[0] != '\0');
    (void)snprintf(cause, sizeof cause, "%s",
                   surveyor->cause[0] ? surveyor->cause : "no node is known to own a slot");
    if (!failed)
        history_add_survey(surveyor->engine->history, survey);
    clear_visits(surveyor);

    struct list served;
    list_take(&served, &surveyor->served);
    for (struct list *item; (item = list_pop(&served));) {
        struct survey_request *survey_request = CONTAINER_OF(item, struct survey_request, in_surveyor);
        survey_request->granted(survey_request, failed ? NULL : survey, cause);
    }
    survey_release(survey);
    if (surveyor->visit_count == 0 && !list_is_empty(&surveyor->waiting))
        begin(surveyor);
}

static void on_report(void *owner, const struct response *response)
{
    struct visit *visit = owner;
    struct surveyor *surveyor = visit->surveyor;
    char cause[CAUSE_SIZE];
    visit->exchange = NULL;
    surveyor->in_flight--;
    visit->answered = engine_take_report(surveyor->engine, response, engine_routing(surveyor->engine),
                                         &visit->report, cause);
    if (!visit->answered)
        memcpy(surveyor->cause, cause, sizeof cause);
    if (visit->answered && visit->report.view) {
        follow_view(surveyor, visit->report.view);
        report_drop_view(&visit->report);
    }
    send_more(surveyor);
}

static void send_more(struct surveyor *surveyor)
{
    for (; surveyor->sent < surveyor->visit_count && surveyor->in_flight < MAX_IN_FLIGHT;
         surveyor->in_flight++) {
        struct visit *visit = surveyor->visits[surveyor->sent++];
        struct buffer commands = {0};
        report_request(&commands);
        visit->exchange = engine_send(surveyor->engine, NULL, &visit->endpoint, &commands, REPORT_COMMANDS,
                                      on_report, visit);
        visit->exchange->optional = visit->optional;
    }
    if (surveyor->in_flight == 0)
        finish(surveyor);
}

static void begin(struct surveyor *surveyor)
{
    const struct topology *routing = engine_routing(surveyor->engine);
    list_take(&surveyor->served, &surveyor->waiting);
    surveyor->cause[0] = '\0';
    surveyor->engine->counters.surveys++;
    for (size_t i = 0; routing && i < routing->node_count; i++) {
        const struct topology_node *node = &routing->nodes[i];
        if (node->slot_count > 0 || (node->is_primary && !node->failed && !node->suspected))
            add_visit(surveyor, &node->endpoint, node->slot_count == 0);
    }
    send_more(surveyor);
}

void surveyor_ask(struct surveyor *surveyor, struct survey_request *survey_request)
{
    list_append(&surveyor->waiting, &survey_request->in_surveyor);
    if (surveyor->visit_count == 0)
        begin(surveyor);
}

const struct endpoint *surveyor_straggler(const struct surveyor *surveyor)
{
    for (size_t i = 0; i < surveyor->sent; i++)
        if (surveyor->visits[i]->exchange)
            return &surveyor->visits[i]->endpoint;
    return NULL;
}
