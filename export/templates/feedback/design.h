/* The tables of a design. runtime/feedback/core/design.py says what each field means. */
@DESIGN_STRUCTS@

/* The numbers that a loop runs on. A step is one period. */
typedef struct {
    float period;    /* seconds */
    int substeps;    /* calls of the dynamics in a step */
    float delay;     /* steps, as declared */
    float min_delay; /* the range of the delay's estimate */
    float max_delay;
    float patience;  /* the steps for which a sensor may be silent, or contradict the model */
    float change_noise;
    float max_alertness;
    int states_count;
    int disturbances_count;
    int estimates_count;
    int sensors_count;
    int setpoints_count;
    const @PREFIX@_states_design *states;
    const @PREFIX@_disturbances_design *disturbances;
    const @PREFIX@_estimates_design *estimates;
    const @PREFIX@_sensors_design *sensors;
    const @PREFIX@_setpoints_design *setpoints;
    const float *effort; /* (setpoints, CONTROLS): how the controls respond to each reference */
} @PREFIX@_feedback_design;
