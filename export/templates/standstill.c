/* Notices that the system stands short of its goal. This is a part of controller.c, for lookahead.
 *
 * Nearness to the goal is measured by the stage cost, into which training's tables are compiled, so
 * the robot's own obstacles do not count. The system is short of its goal if the policy alone would
 * lower that cost. It is blocked if lookahead has held it back, and the cost has not fallen in
 * the PATIENCE time steps since. */
#define PATIENCE @PATIENCE@
#define COST_SCALE @COST_SCALE@ /* the stage cost of an episode that goes well */
#define NEGLIGIBLE_COST (0.01f * COST_SCALE)
#define MIN_GAIN_SHARE 0.1f /* of the present cost, that the policy alone must promise to save */
#define MIN_PROGRESS_SHARE 0.2f /* of that saving, by which the cost must fall to count as progress */
#define UNBLOCKING_SHARE 0.6f /* the same once it is blocked, so that the status does not flicker */

typedef struct {
    float policy_end[STATES]; /* where the policy alone ends its rollout */
    float chosen_end[STATES]; /* where the chosen sample does */
    float anchor[STATES];     /* the state at which the system last made progress */
    float steps;              /* time steps since then */
} Standstill;

/* Copy the state in which one lane's rollout has just ended. */
static void note_end(float *end, const Controller *c, int lane)
{
    for (int i = 0; i < STATES; ++i) end[i] = SMP_LANE(c->row[i], lane);
}

/* The cost of being in `state`, under the present reference. The rest of `row` must be loaded. */
static float resting_cost(Controller *c, const float *state)
{
    smp_real cost;
    for (int i = 0; i < STATES; ++i) c->row[i] = smp_splat(state[i]);
    for (int i = STATES; i < STATES + REFERENCES; ++i) c->row[i] = smp_splat(c->inputs[i]);
    lookahead_rest(c->row, &cost, c->work, c->tables);
    return smp_first(cost);
}

/* Whether the chosen rollout gives up nearness to the goal that the policy alone would reach. */
static int ends_short(const Standstill *standstill, Controller *c)
{
    return resting_cost(c, standstill->chosen_end) - resting_cost(c, standstill->policy_end) > NEGLIGIBLE_COST;
}

/* Count one call, which lasts `steps` time steps. Returns whether the system is blocked. */
static int update_standstill(Standstill *standstill, Controller *c, const @PREFIX@_rollout *chosen, float steps)
{
    if (PATIENCE == 0) return 0;
    const int was_standing = standstill->steps > 0.0f;
    int is_standing = 0;
    if (chosen->is_held_back || was_standing) {
        const float cost = resting_cost(c, c->inputs);
        const float gain = cost - resting_cost(c, standstill->policy_end);
        const float least_gain = NEGLIGIBLE_COST + MIN_GAIN_SHARE * __builtin_fabsf(cost);
        const float progress = was_standing ? resting_cost(c, standstill->anchor) - cost : 0.0f;
        const float share = standstill->steps > PATIENCE ? UNBLOCKING_SHARE : MIN_PROGRESS_SHARE;
        const int is_short = gain > least_gain || (gain > 0.0f && chosen->is_held_back);
        is_standing = is_short && progress < share * (gain > least_gain ? gain : least_gain);
    }
    if (!is_standing || !was_standing) memcpy(standstill->anchor, c->inputs, sizeof standstill->anchor);
    standstill->steps = is_standing ? standstill->steps + steps : 0.0f;
    return standstill->steps > PATIENCE;
}
