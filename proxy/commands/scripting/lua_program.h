/* A script, or one function of a library: which of its tokens can run, and what its names stand for. No I/O.
 * A name that is given two values, even in different scopes, has none that is known. */
#pragma once

#include "commands/scripting/lua_tokens.h"

struct lua_program {
    struct lua_tokens tokens;
    struct bytes arguments; /* the name of its table of arguments, such as ARGV; empty if that may change */
    bool *runs;             /* by token */
    struct lua_name *names; /* likewise */
};

/* `function` has no data for a script. Fails if the source is too long, or is not seen to register that
 * function. Either way, it needs freeing. The source must outlast it. */
bool lua_program_read(struct lua_program *program, struct bytes source, struct bytes function);
void lua_program_free(struct lua_program *program);

/* The bytes that it holds, besides the source. */
size_t lua_program_size(const struct lua_program *program);

/* Where the expression begins that is the one value of the variable that is read at `at`; or 0. */
uint32_t lua_program_value_of(const struct lua_program *program, uint32_t at);

/* Whether such an expression begins at `at`. */
bool lua_program_is_named(const struct lua_program *program, uint32_t at);
