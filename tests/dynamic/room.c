/* A room as an FMU of FMI 2 or 3 (-DFMI=2 or 3), for co-simulation and for model exchange.
 *
 * T' = heat * gain - leak * (T - outside). Under model exchange a vent opens for good once T
 * passes `limit`, and trebles the leak; and the heater stops at the time `off`. The output `felt`
 * is T + heat, and a co-simulation works it out only in a step.
 *
 * It follows the standard's state machine, and refuses any call that is forbidden where it stands.
 * It needs a stop time. -DQUIRK= gives it one of the habits of other people's FMUs.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum {
  PLAIN,
  ONCE,       /* can be instantiated once in a process */
  DIFFERENCE, /* takes every step for one of length 1 */
  INTERNAL,   /* moves in steps of its own, of 0.25 */
  ENDS,       /* ends the simulation at `off` */
  PULSED,     /* heats for a sixth of each unit of time, by a state event */
  SAMPLED,    /* has a hidden controller, which runs each `off` and integrates 18 - T */
  ARRAY,      /* has two gains in an array, which multiply */
};
enum { TIME, T, SLOPE, OUTSIDE, HEAT, LEAK, GAIN, FIRST, FELT, LIMIT, OFF, COUNT };
enum { INSTANTIATED = 1, INITIALISING = 2, STEP = 4, EVENT = 8, CONTINUOUS = 16, TERMINATED = 32 };
enum { DISCARDED = 64, FAILED = 128, RUNNING = STEP | EVENT | CONTINUOUS };
typedef struct {
  double v[COUNT], second_gain, stop, next, integral;
  int open, stopped, samples;
} Values;
typedef struct {
  Values s;
  int mode, alone, just_set, unsettled, incomplete;
  void (*log)();
} Room;

#if FMI == 2
#define API(name) fmi2##name
#define EITHER(two, three) fmi2##two
#define LENGTH
#define SAY(r, text) r->log(NULL, "room", 3, "logStatusError", text)
#else
#define API(name) fmi3##name
#define EITHER(two, three) fmi3##three
#define LENGTH , size_t length
#define SAY(r, text) r->log(NULL, 3, "logStatusError", text)
#endif
#define REFUSE(condition, text) \
  if (condition) {              \
    if (r->log) SAY(r, text);   \
    r->mode = FAILED;           \
    return 3;                   \
  }
#define ONLY(modes) REFUSE(!(r->mode & (modes)), __func__)

static Room *room(int alone, int logging, void (*log)()) {
  static int count;
  if (QUIRK == ONCE && count++) return NULL;
  Room start = {{{[LEAK] = 0.1, [GAIN] = 1, [FIRST] = 15, [LIMIT] = 1e9, [OFF] = 1e9}, 1}};
  start.mode = INSTANTIATED, start.alone = alone, start.log = logging ? log : NULL;
  return memcpy(malloc(sizeof start), &start, sizeof start);
}
static double leak(const Values *s) { return s->v[LEAK] * (1 + 2 * s->open); }
static double slope(const Values *s) {
  double heat = s->v[HEAT] * s->v[GAIN] * s->second_gain * !s->stopped + s->integral;
  return heat - leak(s) * (s->v[T] - s->v[OUTSIDE]);
}
static double indicator(const Values *s) {
  if (QUIRK == PULSED) return cos(2 * M_PI * (s->v[TIME] - 0.3)) - cos(M_PI / 6);
  return s->v[T] - s->v[LIMIT];
}
static int experiment(Room *r, double start, int stops, double stop) {
  REFUSE(!stops, "A stop time is needed.");
  r->s.v[TIME] = r->s.next = start, r->s.stop = stop;
  return 0;
}
static int step(Room *r, double now, double h) {
  double *v = r->s.v;
  ONLY(STEP);
  REFUSE(!(h > 0) || fabs(now - r->s.next) > 1e-9, "A step must begin where the last one ended.");
  REFUSE(now + h > r->s.stop + 1e-9, "The step passes the stop time.");
  REFUSE(v[HEAT] > 1e3, "The heater has melted.");
  double end = r->s.next = now + h;
  if (QUIRK == INTERNAL) end = floor(4 * end + 1e-9) / 4;
  if (QUIRK == ENDS) end = fmin(end, v[OFF]);
  h = QUIRK == DIFFERENCE ? 1 : end - v[TIME];
  v[T] += slope(&r->s) * -expm1(-leak(&r->s) * h) / leak(&r->s);
  if (h > 0) v[FELT] = v[T] + v[HEAT];
  v[TIME] = end, r->just_set = 0;
  return 0;
}
static int ended(const Room *r) { return QUIRK == ENDS && r->s.v[TIME] >= r->s.v[OFF]; }
static int event(Room *r, double *due) { /* says whether another is scheduled */
  Values *s = &r->s;
  r->unsettled = 0;
  if (QUIRK == PULSED) return s->stopped = indicator(s) <= 0, 0;
  if (QUIRK == SAMPLED) {
    for (; s->samples * s->v[OFF] <= s->v[TIME]; s->samples++) {
      s->integral += 0.05 * s->v[OFF] * (18 - s->v[T]);
    }
    return *due = s->samples * s->v[OFF], 1;
  }
  s->open = s->open || s->v[T] > s->v[LIMIT];
  s->stopped = s->v[TIME] >= (*due = s->v[OFF]);
  return !s->stopped && *due < 1e9;
}

void API(FreeInstance)(Room *r) { free(r); }
int API(ExitInitializationMode)(Room *r) {
  ONLY(INITIALISING);
  r->s.v[T] = r->s.v[FIRST];
  r->mode = r->alone ? STEP : EVENT, r->just_set = 0, r->unsettled = 1;
  return 0;
}
int API(Terminate)(Room *r) {
  ONLY(RUNNING | DISCARDED);
  r->mode = TERMINATED;
  return 0;
}
int API(EnterEventMode)(Room *r) {
  ONLY(CONTINUOUS);
  REFUSE(r->incomplete, "The integrator's step has not been completed.");
  r->mode = EVENT, r->unsettled = 1;
  return 0;
}
int API(EnterContinuousTimeMode)(Room *r) {
  ONLY(EVENT);
  REFUSE(r->unsettled, "The discrete states have not been updated.");
  r->mode = CONTINUOUS;
  return 0;
}
int API(SetTime)(Room *r, double t) {
  ONLY(CONTINUOUS);
  REFUSE(t > r->s.stop, "The time is past the stop time.");
  r->s.v[TIME] = t, r->incomplete = 1;
  return 0;
}
int API(SetContinuousStates)(Room *r, const double *x, size_t n) {
  ONLY(CONTINUOUS);
  r->s.v[T] = *x;
  return 0;
}
#define GETTER(name, value)                \
  int name(Room *r, double *x, size_t n) { \
    ONLY(EVENT | CONTINUOUS);              \
    *x = value;                            \
    return 0;                              \
  }
GETTER(API(GetContinuousStates), r->s.v[T])
GETTER(API(GetNominalsOfContinuousStates), 1)
GETTER(API(GetEventIndicators), indicator(&r->s))
GETTER(EITHER(GetDerivatives, GetContinuousStateDerivatives), slope(&r->s))
int EITHER(GetReal, GetFloat64)(Room *r, const unsigned *refs, size_t n, double *values LENGTH) {
  ONLY(INITIALISING | RUNNING | TERMINATED | DISCARDED);
  REFUSE(r->mode == STEP && r->just_set, "A get follows a set, with no step between.");
  r->s.v[SLOPE] = slope(&r->s);
  if (!r->alone) r->s.v[FELT] = r->s.v[T] + r->s.v[HEAT];
  for (size_t i = 0; i < n; i++) values[i] = r->s.v[refs[i]];
  return 0;
}
int EITHER(SetReal, SetFloat64)(Room *r, const unsigned *refs, size_t n, double *values LENGTH) {
  for (size_t i = 0; i < n; i++) {
    int input = refs[i] == OUTSIDE || refs[i] == HEAT, tunable = refs[i] == LEAK || refs[i] == GAIN;
    ONLY(input ? INITIALISING | RUNNING : INSTANTIATED | INITIALISING | (STEP | EVENT) * tunable);
    r->s.v[refs[i]] = values[i];
#if FMI == 3
    if (QUIRK == ARRAY && refs[i] == GAIN) {
      REFUSE(length != 2, "An array is set whole.");
      r->s.second_gain = values[1];
    }
#endif
  }
  r->just_set = r->unsettled = 1;
  return 0;
}

static int copied(const void *from, Values **to) {
  *to = memcpy(malloc(sizeof(Values)), from, sizeof(Values));
  return 0;
}
int EITHER(GetFMUstate, GetFMUState)(Room *r, Values **state) { return copied(&r->s, state); }
int EITHER(SetFMUstate, SetFMUState)(Room *r, Values *state) { r->s = *state; return 0; }
int EITHER(FreeFMUstate, FreeFMUState)(Room *r, Values **state) { free(*state); return 0; }
int EITHER(SerializedFMUstateSize, SerializedFMUStateSize)(Room *r, Values *state, size_t *size) {
  *size = sizeof(Values);
  return 0;
}
int EITHER(SerializeFMUstate, SerializeFMUState)(Room *r, Values *state, char *bytes, size_t size) {
  memcpy(bytes, state, size);
  return 0;
}
int EITHER(DeSerializeFMUstate, DeserializeFMUState)(Room *r, char *bytes, size_t n, Values **to) {
  return copied(bytes, to);
}

#if FMI == 2
typedef struct { int again, ended, nominals, states, timed; double due; } Events;
Room *fmi2Instantiate(char *name, int alone, char *guid, char *resources, void (**calls)(),
                      int visible, int logging) {
  return room(alone, logging, *calls);
}
int fmi2SetupExperiment(Room *r, int has, double tolerance, double start, int stops, double stop) {
  ONLY(INSTANTIATED);
  return experiment(r, start, stops, stop);
}
int fmi2EnterInitializationMode(Room *r) {
  ONLY(INSTANTIATED);
  r->mode = INITIALISING;
  return 0;
}
int fmi2DoStep(Room *r, double now, double h) {
  if (step(r, now, h)) return 3;
  return ended(r) ? (r->mode = DISCARDED, 2) : 0;
}
int fmi2GetRealStatus(Room *r, int kind, double *time) {
  ONLY(DISCARDED);
  *time = r->s.v[TIME];
  return 0;
}
int fmi2CompletedIntegratorStep(Room *r, int last, int *event, int *ends) {
  ONLY(CONTINUOUS);
  return r->incomplete = *event = *ends = 0;
}
int fmi2NewDiscreteStates(Room *r, Events *e) {
  ONLY(EVENT);
  *e = (Events){.ended = ended(r)};
  e->timed = event(r, &e->due);
  return 0;
}
#else
Room *fmi3InstantiateCoSimulation(char *name, char *token, char *resources, _Bool visible,
                                  _Bool logging, _Bool events, _Bool early, void *required,
                                  size_t n, void *environment, void (*log)()) {
  return room(1, logging, log);
}
Room *fmi3InstantiateModelExchange(char *name, char *token, char *resources, _Bool visible,
                                   _Bool logging, void *environment, void (*log)()) {
  return room(0, logging, log);
}
int fmi3EnterInitializationMode(Room *r, _Bool has, double tolerance, double start, _Bool stops,
                                double stop) {
  ONLY(INSTANTIATED);
  r->mode = INITIALISING;
  return experiment(r, start, stops, stop);
}
int fmi3DoStep(Room *r, double now, double h, _Bool last, _Bool *event, _Bool *ends, _Bool *early,
               double *reached) {
  if (step(r, now, h)) return 3;
  if ((*ends = ended(r))) r->mode = DISCARDED;
  *reached = r->s.v[TIME];
  return *event = *early = 0;
}
int fmi3CompletedIntegratorStep(Room *r, _Bool last, _Bool *event, _Bool *ends) {
  ONLY(CONTINUOUS);
  return r->incomplete = *event = *ends = 0;
}
int fmi3UpdateDiscreteStates(Room *r, _Bool *again, _Bool *ends, _Bool *nominals, _Bool *states,
                             _Bool *timed, double *due) {
  ONLY(EVENT);
  *ends = ended(r), *timed = event(r, due);
  return *again = *nominals = *states = 0;
}
#endif
