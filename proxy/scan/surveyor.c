#include "scan/surveyor.h"

#include "base/memory.h"

#include <stdio.h>

enum {
    MAX_IN_FLIGHT = 64 /* bounds the replies that arrive at once, each of which describes the whole cluster */
};

#define RECENT_US US_PER_S

/* One node of the running reading. */
struct visit {
    struct surveyor *surveyor;
    struct reading reading; /* optional if nobody says that it owns a slot: it may be importing one */
    bool answered;
    struct report report;
};

struct surveyor {
    struct scan_engine *engine;
    struct list served; /* by the running reading */
    struct list waiting;
    struct visit **visits; /* at most TOPOLOGY_MAX_NODES; none between readings */
    size_t visit_count, sent, in_flight;
    enum reading_need need;
    struct survey *last;
    int64_t last_us;
    char cause[CAUSE_SIZE]; /* why a node could not be read, or empty */
};

static void begin(struct surveyor *surveyor);
static void send_more(struct surveyor *surveyor);
static void on_report(struct reading *reading, const struct report *report, const char *cause);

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
        exchange_abandon(&surveyor->visits[i]->reading.exchange);
        free(surveyor->visits[i]);
    }
    free((void *)surveyor->visits);
    surveyor->visits = NULL;
    surveyor->visit_count = surveyor->sent = surveyor->in_flight = 0;
}

void surveyor_destroy(struct surveyor *surveyor)
{
    clear_visits(surveyor);
    survey_release(surveyor->last);
    free(surveyor);
}

static void add_visit(struct surveyor *surveyor, const struct endpoint *endpoint, bool optional)
{
    struct visit *visit = memory_new(sizeof *visit);
    visit->surveyor = surveyor;
    visit->reading =
        (struct reading){surveyor->engine, *endpoint, surveyor->need, optional, .done = on_report};
    size_t size = (surveyor->visit_count + 1) * sizeof(struct visit *);
    surveyor->visits = (struct visit **)memory_resize((void *)surveyor->visits, size);
    surveyor->visits[surveyor->visit_count++] = visit;
}

static struct visit *find_visit(const struct surveyor *surveyor, const char *id)
{
    for (size_t i = 0; i < surveyor->visit_count; i++)
        if (strcmp(surveyor->visits[i]->reading.node.id, id) == 0)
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
    survey_release(surveyor->last);
    surveyor->last = failed ? NULL : survey_retain(survey);
    surveyor->last_us = engine_now_us(surveyor->engine);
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

static void on_report(struct reading *reading, const struct report *report, const char *cause)
{
    struct visit *visit = CONTAINER_OF(reading, struct visit, reading);
    struct surveyor *surveyor = visit->surveyor;
    surveyor->in_flight--;
    visit->answered = report != NULL;
    if (report) {
        visit->report = *report;
        visit->report.view = NULL;
    } else if (!reading_was_refused(surveyor->cause)) {
        (void)snprintf(surveyor->cause, sizeof surveyor->cause, "%s", cause);
    }
    if (report && report->view)
        follow_view(surveyor, report->view);
    send_more(surveyor);
}

static void send_more(struct surveyor *surveyor)
{
    for (; surveyor->sent < surveyor->visit_count && surveyor->in_flight < MAX_IN_FLIGHT;
         surveyor->in_flight++)
        reading_start(&surveyor->visits[surveyor->sent++]->reading);
    if (surveyor->in_flight == 0)
        finish(surveyor);
}

static void begin(struct surveyor *surveyor)
{
    const struct topology *routing = engine_routing(surveyor->engine);
    list_take(&surveyor->served, &surveyor->waiting);
    surveyor->need = NEED_RECENT;
    list_each(item, &surveyor->served)
        if (CONTAINER_OF(item, struct survey_request, in_surveyor)->need != NEED_RECENT)
            surveyor->need = NEED_FRESH;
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

struct survey *surveyor_last(const struct surveyor *surveyor, bool *is_recent)
{
    *is_recent = surveyor->last && engine_now_us(surveyor->engine) - surveyor->last_us < RECENT_US;
    return surveyor->last;
}

const struct endpoint *surveyor_straggler(const struct surveyor *surveyor)
{
    for (size_t i = 0; i < surveyor->sent; i++)
        if (surveyor->visits[i]->reading.exchange)
            return &surveyor->visits[i]->reading.node;
    return NULL;
}
