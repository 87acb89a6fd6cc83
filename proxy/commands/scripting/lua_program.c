#include "commands/scripting/lua_program.h"

#include "base/memory.h"

#include <strings.h>

enum {
    MOST_NAMES_IN_A_LIST = 200 /* as in Lua */
};

/* A place where a name is given a value. The first of each name is in the table, and leads the others. */
struct lua_binding {
    struct table_entry entry;
    uint32_t value; /* where its expression begins; 0 for a parameter or the like */
    uint32_t next;
    bool is_bound, is_outermost, is_field;

    /* Only in the first. */
    bool is_followed;
    uint32_t only_value, count; /* among those that can run */
};

static struct lua_binding *first_binding(const struct lua_program *program, uint32_t at)
{
    const struct lua_token *token = lua_token(&program->tokens, at);
    return token->kind == LUA_NAME ? (struct lua_binding *)table_find(&program->names, token->text) : NULL;
}

static struct lua_binding *next_binding(const struct lua_program *program, const struct lua_binding *binding)
{
    return binding->next ? &program->bindings[binding->next] : NULL;
}

/* Finding the bindings */

static void bind(struct lua_program *program, uint32_t at, uint32_t value, bool is_outermost)
{
    const struct lua_tokens *tokens = &program->tokens;
    if (lua_token(tokens, at)->kind != LUA_NAME || program->bindings[at].is_bound)
        return;
    struct lua_binding *first = first_binding(program, at);
    program->bindings[at] = (struct lua_binding){
        .entry.key = lua_token(tokens, at)->text,
        .value = value,
        .next = first ? first->next : 0,
        .is_bound = true,
        .is_outermost = is_outermost,
        .is_field = lua_is_among(tokens, at - 1, ". :") || lua_is(tokens, lua_token(tokens, at)->parent, "{"),
    };
    if (first)
        first->next = at;
    else
        table_add(&program->names, &program->bindings[at].entry);
}

/* a, b = 1, 2 */
static void bind_assigned(struct lua_program *program, uint32_t equals, bool is_outermost)
{
    const struct lua_tokens *tokens = &program->tokens;
    bool may_be_list = !lua_is(tokens, lua_token(tokens, equals)->parent, "{");
    uint32_t name = equals - 1;
    while (may_be_list && lua_is(tokens, name - 1, ",") && equals - name < 2 * MOST_NAMES_IN_A_LIST)
        name -= 2;
    for (uint32_t value = lua_is(tokens, name - 1, "for") ? 0 : equals + 1; name < equals; name += 2) {
        bind(program, name, value, is_outermost);
        uint32_t end = value && name + 1 < equals ? lua_skip_expression(tokens, value) : 0;
        value = lua_is(tokens, end, ",") ? end + 1 : 0;
    }
}

static void bind_unknown(struct lua_program *program, uint32_t first)
{
    for (uint32_t at = first; at == first || lua_is(&program->tokens, at - 1, ","); at += 2)
        bind(program, at, 0, false);
}

/* The bracket before the parameters, as in `function a.b(`. */
static uint32_t find_parameters(const struct lua_tokens *tokens, uint32_t function)
{
    uint32_t at = function + 1 + (lua_token(tokens, function + 1)->kind == LUA_NAME);
    while (lua_is_among(tokens, at, ". :"))
        at += 2;
    return at;
}

/* At first, the tokens that can run are those outside every function. */
static void find_bindings(struct lua_program *program)
{
    const struct lua_tokens *tokens = &program->tokens;
    for (uint32_t at = 1, function_end = 0; at <= tokens->count; at++) {
        bool is_outermost = at > function_end;
        if (lua_is(tokens, at, "=")) {
            bind_assigned(program, at, is_outermost);
        } else if (lua_is(tokens, at, "for")) {
            bind_unknown(program, at + 1);
        } else if (lua_is(tokens, at, "function")) {
            uint32_t parameters = find_parameters(tokens, at);
            if (parameters > at + 1)
                bind(program, parameters - 1, at, is_outermost);
            bind_unknown(program, parameters + 1);
            function_end = MAX_OF(function_end, lua_token(tokens, at)->last);
        }
        program->runs[at] = at > function_end;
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

/* The name of the second parameter of the function that a registration holds or names. */
static struct bytes find_arguments(const struct lua_program *program, uint32_t registration)
{
    const struct lua_tokens *tokens = &program->tokens;
    for (uint32_t at = registration; at < lua_token(tokens, registration)->last; at++) {
        uint32_t function = at;
        for (const struct lua_binding *each = first_binding(program, at); each;
             each = next_binding(program, each))
            function = each->is_outermost && !lua_is(tokens, at + 1, "=") ? each->value : function;
        if (lua_is(tokens, function, "function")) {
            uint32_t parameters = find_parameters(tokens, function);
            return lua_is(tokens, parameters + 2, ",") ? lua_token(tokens, parameters + 3)->text : BYTES("");
        }
    }
    return BYTES("");
}

/* What an expression holds can run, and so can whatever the library has bound to the names in it. */
static void mark_reachable(struct lua_program *program, uint32_t expression)
{
    const struct lua_tokens *tokens = &program->tokens;
    uint32_t *pending = memory_array(tokens->count + 1, sizeof *pending);
    bool *seen = memory_array(tokens->count + 2, sizeof *seen);
    pending[0] = expression;
    for (size_t count = 1; count > 0;) {
        uint32_t at = pending[--count];
        for (uint32_t end = seen[at] ? at : lua_skip_expression(tokens, at); at < end; at++) {
            program->runs[at] = seen[at] = true;
            struct lua_binding *first = program->bindings[at].is_bound ? NULL : first_binding(program, at);
            if (!first || first->is_followed)
                continue;
            first->is_followed = true;
            for (const struct lua_binding *each = first; each; each = next_binding(program, each))
                if (each->is_outermost && each->value)
                    pending[count++] = each->value;
        }
    }
    free(pending);
    free(seen);
}

static void count_values(struct lua_program *program)
{
    for (uint32_t at = 1; at <= program->tokens.count; at++) {
        const struct lua_binding *binding = &program->bindings[at];
        if (!binding->is_bound || binding->is_field || !program->runs[at])
            continue;
        struct lua_binding *first = first_binding(program, at);
        first->only_value = first->count++ == 0 ? binding->value : 0;
    }
}

bool lua_program_read(struct lua_program *program, struct bytes source, struct bytes function)
{
    *program = (struct lua_program){.arguments = BYTES("ARGV")};
    if (!lua_tokens_read(&program->tokens, source))
        return false;
    size_t size = program->tokens.count + 1;
    program->runs = memory_array(size, sizeof *program->runs);
    program->bindings = memory_array(size, sizeof *program->bindings);
    find_bindings(program);
    if (function.data) {
        uint32_t registration = find_registration(&program->tokens, function);
        if (!registration)
            return false;
        program->arguments = find_arguments(program, registration);
        mark_reachable(program, registration);
    } else {
        memset(program->runs, true, size);
    }
    count_values(program);
    return true;
}

void lua_program_free(struct lua_program *program)
{
    table_clear(&program->names);
    free(program->runs);
    free(program->bindings);
    lua_tokens_free(&program->tokens);
}

uint32_t lua_program_value_of(const struct lua_program *program, uint32_t at)
{
    const struct lua_binding *first = first_binding(program, at);
    return first && !lua_is_among(&program->tokens, at - 1, ". :") ? first->only_value : 0;
}
