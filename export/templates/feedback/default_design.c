/* The design that export derived from the problem's `Feedback`. */
@TABLE_DEFINITIONS@
static const Design default_design = {
    @FIELDS@};

const Design *@PREFIX@_default_feedback(void) { return @IS_DECLARED@ ? &default_design : NULL; }
