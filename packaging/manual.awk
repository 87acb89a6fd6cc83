# Turns a page of docs/ into a manual page. Needs the variables page, summary, version and date.
# It knows headings, paragraphs, lists, indented code, tables, `code` and links, which is all those pages use.

function escape(text) {
    gsub(/\\/, "\\\\e", text)
    gsub(/-/, "\\\\-", text)
    gsub(/'/, "\\\\(aq", text)
    return text ~ /^\./ ? "\\&" text : text
}

function prose(text,    pieces, count, i, result) {
    while (match(text, /\[[^][]*\]\([^()]*\)/)) {
        result = substr(text, RSTART + 1, RLENGTH)
        text = substr(text, 1, RSTART - 1) substr(result, 1, index(result, "](") - 1) substr(text, RSTART + RLENGTH)
    }
    count = split(escape(text), pieces, "`")
    result = ""
    for (i = 1; i <= count; i++)
        result = result (i % 2 ? pieces[i] : "\\fB" pieces[i] "\\fR")
    return result
}

function begin_block(kind) {
    if (block == "code" && kind != "code")
        print ".EE\n.RE"
    if (kind != block && kind == "code")
        print ".PP\n.RS 4\n.EX"
    if (kind != block && kind == "paragraph")
        print ".PP"
    block = kind
}

# The first cell is the tag and the last is the text. Those between go beside the tag, under their headings.
function print_row(cells, count,    i, notes) {
    notes = ""
    for (i = 2; i < count; i++)
        if (cells[i] != "")
            notes = notes (notes == "" ? "" : "; ") tolower(headings[i]) ": " cells[i]
    print ".TP\n" prose(cells[1] (notes == "" ? "" : " (" notes ")")) "\n" prose(cells[count])
}

BEGIN {
    name = substr(page, 1, length(page) - 2)
    printf ".TH %s %s %s \"respan %s\"\n.nh\n.ad l\n", escape(toupper(name)), substr(page, length(page)), date, version
    print ".SH NAME\n" escape(name) " \\- " summary
}

/^# /    { print ".SH DESCRIPTION"; next }
/^## /   { begin_block(""); print ".SH " toupper(substr($0, 4)); next }
/^### /  { begin_block(""); print ".SS " escape(substr($0, 5)); next }
/^$/     { if (block == "code") blank_in_code = 1; else begin_block(""); next }
/^\|-/   { next }

/^    / {
    if (block == "code" && blank_in_code)
        print ""
    blank_in_code = 0
    begin_block("code")
    print escape(substr($0, 5))
    next
}

/^\| / {
    row = substr($0, 3, length($0) - 4)
    if (block == "table")
        print_row(cells, split(row, cells, / *\| */))
    else
        split(row, headings, / *\| */)
    begin_block("table")
    next
}

/^- /    { begin_block("item"); print ".IP \\(bu 2\n" prose(substr($0, 3)); next }
/^  /    { print prose(substr($0, 3)); next }
         { begin_block("paragraph"); print prose($0) }

END {
    begin_block("")
    print ".SH SEE ALSO"
    split("respan.1 respan-scan.1 respan.ini.5", pages, " ")
    for (i = 1; i <= 3; i++)
        if (pages[i] != page)
            print ".BR " escape(substr(pages[i], 1, length(pages[i]) - 2)) " (" substr(pages[i], length(pages[i])) "),"
    print ".BR redis\\-cli (1)"
}
