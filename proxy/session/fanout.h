/* Commands that concern the whole cluster. The command's way says whether every primary or every node is
 * asked, and its merge makes one reply of theirs. */
#pragma once

#include "catalog/builtin.h"

handler fanout;

/* Sends the request's command once more, from within its merge. */
void fanout_again(struct request *request, merger *merge);

/* Sends another command in the request's place. Its arguments are gone afterwards. */
void fanout_to_primaries(struct request *request, struct bytes command, merger *merge);
