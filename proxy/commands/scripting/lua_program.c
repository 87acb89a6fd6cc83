#include "commands/scripting/lua_program.h"

#include "base/memory.h"
#include "base/table.h"

#include <strings.h>

/* The tokens that can see a local variable. */
struct scope {
    uint32_t from, to;
};

/* What is known of a token. The first of each spelling stands for the others, and apart from it the first
 * field of that spelling. */
struct lua_name {
    struct table_entry entry;
    uint32_t first;

    /* Where it is given a value. */
    uint32_t value; /* where its expression begins; 0 for a parameter or the like */
    uint32_t next;  /* the one before it that is outside every function */
    struct scope scope;
    bool is_bound;

    bool is_field, is_local; /* the latter, to some function */
    bool is_only_value;      /* of a variable; need not be a name */

    /* Only in the first. */
    bool is_followed;
    uint32_t outermost;         /* the last binding outside every function */
    uint32_t only_value, count; /* among the bindings that can run */
    struct scope local;
};

/* For a token that is no name, one that is never bound. */
static struct lua_name *first_of(const struct lua_program *program, uint32_t at)
{
    return &program->names[at <= program->tokens.count ? program->names[at].first : 0];
}

/* The only time that names are compared, since they may be long. */
static void match_names(struct lua_program *program)
{
    const struct lua_tokens *tokens = &program->tokens;
    struct table variables = {0};
    struct table fields = {0};
    for (uint32_t at = 1; at <= tokens->count; at++) {
        const struct lua_token *token = lua_token(tokens, at);
        struct lua_name *name = &program->names[at];
        if (token->kind != LUA_NAME)
            continue;
        name->entry.key = token->text;
        name->is_field = lua_is_among(tokens, at - 1, ". :") ||
                         (lua_is(tokens, token->parent, "{") && lua_is(tokens, at + 1, "="));
        struct table *table = name->is_field ? &fields : &variables;
        const struct lua_name *first = (struct lua_name *)table_find(table, token->text);
        name->first = first ? first->first : at;
        if (!first)
            table_add(table, &name->entry);
    }
    table_clear(&variables);
    table_clear(&fields);
}

/* Finding the bindings */

static void bind(struct lua_program *program, uint32_t at, uint32_t value, bool is_outermost,
                 struct scope scope)
{
    if (lua_token(&program->tokens, at)->kind != LUA_NAME || program->names[at].is_bound)
        return;
    struct lua_name *name = &program->names[at];
    name->is_bound = true;
    name->value = value;
    if (is_outermost) {
        name->next = first_of(program, at)->outermost;
        first_of(program, at)->outermost = at;
    } else {
        name->scope = scope;
    }
}

/* Of the names that begin at `at`, if they are declared there. */
static struct scope scope_from(const struct lua_tokens *tokens, uint32_t at, uint32_t from)
{
    uint32_t block_end = lua_token(tokens, lua_token(tokens, at)->parent)->last;
    return (struct scope){from, lua_is(tokens, at - 1, "local") ? block_end : 0};
}

/* a, b = 1, 2 */
static void bind_assigned(struct lua_program *program, uint32_t equals, bool is_outermost)
{
    const struct lua_tokens *tokens = &program->tokens;
    bool may_be_list = !lua_is(tokens, lua_token(tokens, equals)->parent, "{");
    uint32_t name = equals - 1;
    while (may_be_list && lua_is(tokens, name - 1, ",") && lua_token(tokens, name)->kind == LUA_NAME)
        name -= 2;
    struct scope scope = scope_from(tokens, name, lua_skip_expression(tokens, equals + 1));
    for (uint32_t value = equals + 1; name < equals; name += 2) {
        bind(program, name, value, is_outermost, scope);
        uint32_t end = value ? lua_skip_expression(tokens, value) : 0;
        value = lua_is(tokens, end, ",") ? end + 1 : 0;
    }
}

static void bind_unknown(struct lua_program *program, uint32_t at, struct scope scope)
{
    const struct lua_tokens *tokens = &program->tokens;
    for (; lua_token(tokens, at)->kind == LUA_NAME && !program->names[at].is_bound; at += 2) {
        bind(program, at, 0, false, scope);
        if (!lua_is(tokens, at + 1, ","))
            break;
    }
}

/* The body of the loop whose `for` is at `at`. */
static struct scope find_body(const struct lua_tokens *tokens, uint32_t at)
{
    do
        at = lua_token(tokens, at)->last + 1;
    while (at <= tokens->count && !lua_is_among(tokens, at, "do for ) ] } end until"));
    return (struct scope){at, lua_token(tokens, at)->last};
}

/* The bracket before the parameters, as in `function a.b(`. */
static uint32_t find_parameters(const struct lua_tokens *tokens, uint32_t function)
{
    uint32_t at = function;
    while (lua_token(tokens, at + 1)->kind == LUA_NAME && !lua_is(tokens, at + 1, "function") &&
           (at == function || lua_is_among(tokens, at, ". :")))
        at += 2;
    return at + (at == function);
}

/* At first, the tokens that can run are those outside every function. No search from one token passes the
 * next of its kind, so the time is linear. */
static void find_bindings(struct lua_program *program)
{
    const struct lua_tokens *tokens = &program->tokens;
    for (uint32_t at = 1, function_end = 0; at <= tokens->count; at++) {
        bool is_outermost = at > function_end;
        uint32_t last = lua_token(tokens, at)->last;
        if (lua_is(tokens, at, "=")) {
            bind_assigned(program, at, is_outermost);
        } else if (lua_is(tokens, at, "for")) {
            bind_unknown(program, at + 1, find_body(tokens, at));
        } else if (lua_is(tokens, at, "function")) {
            uint32_t parameters = find_parameters(tokens, at);
            if (parameters > at + 1)
                bind(program, parameters - 1, at, is_outermost, scope_from(tokens, at, at));
            if (lua_is(tokens, parameters, "("))
                bind_unknown(program, parameters + 1, (struct scope){parameters, last});
            function_end = MAX_OF(function_end, last);
        }
        program->runs[at] = at > function_end;
    }
}

static void mark_locals(struct lua_program *program)
{
    for (uint32_t at = 1; at <= program->tokens.count; at++) {
        struct lua_name *name = &program->names[at];
        struct scope *local = &first_of(program, at)->local;
        if (name->is_bound && at > local->to)
            *local = name->scope;
        name->is_local = at >= local->from && at <= local->to;
    }
}

/* One function of a library */

/* The bracket of register_function('name', ...) or of register_function{function_name = 'name', ...}. */
static uint32_t find_registration(const struct lua_tokens *tokens, struct bytes function)
{
    for (uint32_t at = 1; at <= tokens->count; at++) {
        const struct lua_token *token = lua_token(tokens, at);
        if (token->kind == LUA_STRING && token->text.length == function.length &&
            strncasecmp(token->text.data, function.data, function.length) == 0 &&
            lua_is_among(tokens, at - 2, "register_function function_name"))
            return token->parent;
    }
    return 0;
}

/* The second parameter of the function that a registration holds or names, or 0. */
static uint32_t find_arguments(const struct lua_program *program, uint32_t registration)
{
    const struct lua_tokens *tokens = &program->tokens;
    for (uint32_t at = registration; at < lua_token(tokens, registration)->last; at++) {
        uint32_t binding = program->names[at].is_bound ? 0 : first_of(program, at)->outermost;
        uint32_t function = binding ? program->names[binding].value : at;
        if (lua_is(tokens, function, "function")) {
            uint32_t parameters = find_parameters(tokens, function);
            return lua_is(tokens, parameters + 2, ",") ? parameters + 3 : 0;
        }
    }
    return 0;
}

/* Of `M.field`, only the field counts if the library is seen to set it. */
static bool leads_outside(const struct lua_program *program, uint32_t at)
{
    return !program->names[at].is_bound && !program->names[at].is_local &&
           !(lua_is_among(&program->tokens, at + 1, ". :") && first_of(program, at + 2)->outermost);
}

/* What an expression holds can run, and so can whatever the library has bound to the names in it. */
static void mark_reachable(struct lua_program *program, uint32_t expression)
{
    const struct lua_tokens *tokens = &program->tokens;
    uint32_t *pending = memory_array(tokens->count + 1, sizeof *pending);
    uint32_t *seen_until = memory_array(tokens->count + 2, sizeof *seen_until);
    pending[0] = expression;
    for (size_t count = 1; count > 0;) {
        uint32_t at = pending[--count];
        uint32_t end = seen_until[at] ? at : lua_skip_expression(tokens, at);
        while (at < end) {
            struct lua_name *first = first_of(program, at);
            if (!first->is_followed && leads_outside(program, at)) {
                first->is_followed = true;
                for (uint32_t each = first->outermost; each; each = program->names[each].next)
                    if (program->names[each].value)
                        pending[count++] = program->names[each].value;
            }
            uint32_t next = MAX_OF(seen_until[at], at + 1);
            program->runs[at] = true;
            seen_until[at] = MAX_OF(next, end);
            at = next;
        }
    }
    free(pending);
    free(seen_until);
}

/* What the names stand for */

static void count_values(struct lua_program *program)
{
    for (uint32_t at = 1; at <= program->tokens.count; at++) {
        const struct lua_name *name = &program->names[at];
        struct lua_name *first = first_of(program, at);
        if (!name->is_bound || name->is_field || !program->runs[at])
            continue;
        program->names[first->only_value].is_only_value = false;
        first->only_value = first->count++ == 0 ? name->value : 0;
        program->names[first->only_value].is_only_value = true;
    }
}

static bool only_reads_table(const struct lua_tokens *tokens, uint32_t at)
{
    if (!lua_is(tokens, at + 1, "["))
        return lua_is(tokens, at - 1, "#") ||
               (lua_is(tokens, at - 1, "(") &&
                lua_is_among(tokens, at - 2, "unpack ipairs pairs concat getn encode"));
    return !lua_is(tokens, lua_token(tokens, at + 1)->last + 1, "=");
}

/* Whether the name of the arguments means them throughout, as they came. */
static bool keeps_arguments(const struct lua_program *program, uint32_t parameter)
{
    for (uint32_t at = 1; at <= program->tokens.count; at++) {
        const struct lua_name *name = &program->names[at];
        if (program->runs[at] && at != parameter && !name->is_field &&
            bytes_equal(name->entry.key, program->arguments) && !only_reads_table(&program->tokens, at))
            return false;
    }
    return true;
}

bool lua_program_read(struct lua_program *program, struct bytes source, struct bytes function)
{
    *program = (struct lua_program){.arguments = BYTES("ARGV")};
    if (!lua_tokens_read(&program->tokens, source))
        return false;
    size_t size = program->tokens.count + 2; /* a value may begin where the source ends */
    program->runs = memory_array(size, sizeof *program->runs);
    program->names = memory_array(size, sizeof *program->names);
    match_names(program);
    find_bindings(program);
    uint32_t parameter = 0;
    if (function.data) {
        uint32_t registration = find_registration(&program->tokens, function);
        if (!registration)
            return false;
        parameter = find_arguments(program, registration);
        program->arguments = lua_token(&program->tokens, parameter)->text;
        mark_locals(program);
        mark_reachable(program, registration);
    } else {
        memset(program->runs, true, size);
    }
    count_values(program);
    if (!keeps_arguments(program, parameter))
        program->arguments = BYTES("");
    return true;
}

void lua_program_free(struct lua_program *program)
{
    free(program->runs);
    free(program->names);
    lua_tokens_free(&program->tokens);
    *program = (struct lua_program){0};
}

size_t lua_program_size(const struct lua_program *program)
{
    return program->tokens.items.capacity + program->tokens.count * (sizeof(bool) + sizeof *program->names);
}

uint32_t lua_program_value_of(const struct lua_program *program, uint32_t at)
{
    uint32_t value = first_of(program, at)->only_value;
    return value && !program->names[at].is_bound ? value : 0;
}

bool lua_program_is_named(const struct lua_program *program, uint32_t at)
{
    return program->names[at].is_only_value;
}
