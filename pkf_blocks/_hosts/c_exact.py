"""The C text of the exact filter, marked up as in `c_source`.

It is a square-root filter that takes no root, so it needs no library: Gentleman's rotations act on sources
with weights. A diffuse start is the limit of the same rotations as some weights go to infinity.
"""

SOURCES = """\
/* Every error is a sum of independent sources, so P[i][j] is the sum of weight * to[i] * to[j]. That is
 * symmetric and never negative, whatever the round-off. The entries of `to` are the errors of the states,
 * and during correct those of the channels.
 * After them comes the process noise, of which the channels tell something. @cross
 */
#define $_SPAN ($_NSTATES + $_NOUTPUTS) @!cross
#define $_SPAN (2 * $_NSTATES + $_NOUTPUTS) @cross
#define $_SOURCES (2 * $_NSTATES + $_NOUTPUTS)
#define $_ROUNDOFF 3.8e-6f /* 32 eps */ @float
#define $_SLACK 1e-4f      /* how far a value that is known may be off */ @float
#define $_TINY 1e-36f      /* a variance that is about to underflow */ @float
#define $_CANCELLED 1.5e-5f /* a sum below this share of its terms is round-off */ @float
#define $_ROUNDOFF 7.1e-15 /* 32 eps */ @!float
#define $_SLACK 1e-8       /* how far a value that is known may be off */ @!float
#define $_TINY 1e-300      /* a variance that is about to underflow */ @!float
#define $_CANCELLED 1e-10  /* a sum below this share of its terms is round-off */ @!float

typedef struct {
    $_real weight;
    $_real to[$_SPAN];
} $_source;

typedef struct {
    long phase;
    int corrected;
    int age;                               /* steps of process noise that P is known to hold, up to n */
    int exact;                             /* whether samples may have fixed a state exactly */
    unsigned char rejected[$_NOUTPUTS];    /* the channels of the last sample that the gate rejected */
    unsigned long rejections[$_NOUTPUTS];  /* and how many it has so far */
    $_real x[$_WIDE];         /* x[k|k] after correct, and x[k+1|k] after predict */
    $_real w[$_NSTATES];      /* the estimate of G w[k], after correct */ @cross
    $_real peak[$_NSTATES];   /* the largest variances so far, whose round-off may still be in P */
    $_real large[$_NSTATES];  /* the same for the size of x */
    $_source source[$_SOURCES];
    $_source drift;           /* a sample of the round-off in x, which P does not show */
    $_source unknown[$_NUNKNOWN]; /* sources whose weights are infinite, in these ratios */ @diffuse
} $_state;

static inline $_real $_abs($_real value)
{
    return value < 0 ? -value : value;
}

/* A sum of terms of that size, or zero if it is only their round-off. */
static inline $_real $_net($_real sum, $_real size)
{
    return $_abs(sum) < $_CANCELLED * size ? 0 : sum;
}

static inline void $_clear($_source *from, int count)
{
    for (int c = 0; c < count; c++) {
        from[c].weight = 0;
        for (int j = 0; j < $_SPAN; j++) from[c].to[j] = 0;
    }
}

static inline $_real $_shared(const $_source *from, int count, int i, int j)
{
    $_real sum = 0;
    for (int c = 0; c < count; c++) sum += from[c].weight * from[c].to[i] * from[c].to[j];
    return sum;
}

/* What a source gives to row x. With `strict`, round-off counts as nothing. */
static inline $_real $_reach(const $_real *row, const $_source *source, int strict)
{
    $_real sum = 0, size = 0;
    for (int j = 0; j < $_NSTATES; j++) {
        const $_real term = row[j] * source->to[j];
        sum += term;
        size += $_abs(term);
    }
    return strict ? $_net(sum, size) : sum;
}

/* Take from `source` the multiple of `lead`, whose entry v is 1, that leaves it nothing of error v. */
static inline void $_eliminate($_source *source, const $_source *lead, int v, int span, int strict)
{
    const $_real b = source->to[v];
    for (int j = 0; j < span; j++) {
        const $_real term = b * lead->to[j], rest = source->to[j] - term;
        source->to[j] = strict ? $_net(rest, $_abs(term)) : rest;
    }
}

/* Mix the sources, with no change to any covariance, until only the first reaches error v, and with an
 * entry of 1 (Gentleman's rotations). Return 0 if none does. The largest leads, so small ones stay exact. */
static inline int $_gather($_source *from, int count, int v, int span, int strict)
{
    int best = -1;
    $_real most = $_TINY;
    $_source lead;
    for (int c = 0; c < count; c++) {
        const $_real part = from[c].weight * from[c].to[v] * from[c].to[v];
        if (!(part <= most)) {
            best = c;
            most = part;
        }
    }
    if (best < 0) {
        for (int c = 0; c < count; c++) from[c].to[v] = 0;
        return 0;
    }
    lead = from[best];
    lead.weight = most;
    for (int j = 0; j < span; j++) lead.to[j] /= from[best].to[v];
    if (best) from[best] = from[0];
    for (int c = 1; c < count; c++) {
        const $_real b = from[c].to[v];
        if (b == 0) continue;
        const $_real total = lead.weight + from[c].weight * b * b, share = from[c].weight * b / total;
        $_eliminate(from + c, &lead, v, span, strict);
        for (int j = 0; j < span; j++) {
            const $_real term = share * from[c].to[j], sum = lead.to[j] + term;
            lead.to[j] = strict ? $_net(sum, $_abs(term)) : sum;
        }
        from[c].weight *= lead.weight / total;
        lead.weight = total;
    }
    from[0] = lead;
    return 1;
}

/* Fill sources from rows of a weight and `width` entries, which go to the errors from `first` on. */
static inline void $_fill($_source *source, const $_real *row, int first, int width)
{
    source->weight = row[0];
    for (int j = 0; j < width; j++) source->to[first + j] = row[1 + j];
}

"""

_GIVEN_NOISE = """\
/* Sources with the covariance R among the channels that are present: the columns of L in R = L D L'. */
static inline int $_factor($_source *from, const $_real *R, const int *present)
{
    const int n = $_NSTATES, m = $_NOUTPUTS;
    for (int i = 0; i < m; i++) {
        if (!present[i]) continue;
        const $_real own = R[i * m + i], left = own - $_shared(from, i, n + i, n + i);
        const $_real pivot = $_abs(left) < 4 * $_ROUNDOFF * own ? 0 : left;
        if (!$_finite(own) || !$_finite(pivot) || pivot < 0) return $_INVALID;
        from[i].weight = pivot;
        from[i].to[n + i] = 1;
        for (int j = i + 1; j < m; j++) {
            if (!present[j]) continue;
            const $_real rest = R[j * m + i] - $_shared(from, i, n + i, n + j);
            const $_real skew = R[j * m + i] - R[i * m + j], slack = 4 * $_ROUNDOFF * R[j * m + j];
            if (!$_finite(skew)) return $_INVALID;
            if (skew != 0 && !(own > 0 && skew / own * skew <= 64 * $_ROUNDOFF * slack)) return $_INVALID;
            if (pivot > 0) from[i].to[n + j] = rest / pivot;
            else if (rest != 0 && !(own > 0 && rest / own * rest <= slack)) return $_INVALID;
        }
    }
    return $_OK;
}

"""

_HALVES = """\
static inline void $_init($_state *s)
{
    s->phase = $phase;
    s->corrected = 0;
    s->age = $age;
    s->exact = 0; @!cross
    s->exact = 1; @cross
    for (int i = 0; i < $_NOUTPUTS; i++) {
        s->rejected[i] = 0;
        s->rejections[i] = 0;
    }
    for (int i = 0; i < $_WIDE; i++) s->x[i] = $_start[i];
    $_clear(s->source, $_SOURCES);
    $_clear(&s->drift, 1);
    s->drift.weight = 1;
    $_clear(s->unknown, $_NUNKNOWN); @diffuse
    for (int c = 0; c < $_NUNKNOWN; c++) $_fill(s->unknown + c, $_diffuse[c], 0, $_NSTATES); @diffuse
    for (int i = 0; i < $_NSTATES; i++) {
        $_fill(s->source + i, $_prior[i], 0, $_NSTATES);
        s->peak[i] = $_peak[i];
        s->large[i] = 0;
        s->w[i] = 0; @cross
    }
}

/* The error covariance of x, by rows, into P[NSTATES * NSTATES]. */
static inline void $_covariance(const $_state *s, $_real *P)
{
    volatile $_real huge = 1 / $_TINY; @diffuse
    for (int i = 0; i < $_NSTATES; i++)
        for (int j = 0; j <= i; j++) {
            $_real value = $_shared(s->source, $_SOURCES, i, j);
            $_real part = 0, size = 0; @diffuse
            for (int c = 0; c < $_NUNKNOWN; c++) { @diffuse
                part += $_shared(s->unknown + c, 1, i, j); @diffuse
                size += $_abs($_shared(s->unknown + c, 1, i, j)); @diffuse
            } @diffuse
            if ($_net(part, size) != 0) value = (part > 0 ? huge : -huge) * huge; @diffuse
            P[i * $_NSTATES + j] = value;
            P[j * $_NSTATES + i] = value;
        }
}

/* The correction, a channel at a time. A null z is a gap in all. After a refusal *s is spoilt. */
static inline int $_measure($_state *s, const $_real *z, const $_real *u, const $_real *R)
{
    const int n = $_NSTATES, m = $_NOUTPUTS, count = $_NSTATES + $_NNOISES;
    const long k = s->phase;
    $_source *const from = s->source;
    $_real e[$_NOUTPUTS], size[$_NOUTPUTS], shift[$_SPAN] = {0};
    int present[$_NOUTPUTS], noisy[$_NOUTPUTS];
    (void)u; @!controls
    if (s->corrected) return $_ORDER;
    if (!$_known(u)) return $_NONFINITE; @controls
    for (int i = 0; i < m; i++) {
        present[i] = z && $_sampled[k][i] && z[i] == z[i];
        noisy[i] = 0 < $_noisy[k][i] && $_noisy[k][i] <= s->age + 1;
        s->rejected[i] = 0;
        e[i] = size[i] = 0;
    }
    if (R) { @!cross
        if ($_factor(from + n, R, present) != $_OK) return $_INVALID; @!cross
        for (int i = 0; i < m; i++) noisy[i] = from[n + i].weight > 0; @!cross
    } @!cross
    for (int c = 0; !R && c < $_NNOISES; c++) $_fill(from + n + c, $_V[k][c], n, m); @!cross
    for (int c = 0; c < $_NNOISES; c++) $_fill(from + n + c, $_V[k][c], n, m + n); @cross
    for (int j = 0; j < n; j++) {
        const $_real variance = $_shared(from, n, j, j);
        if (variance > s->peak[j]) s->peak[j] = variance;
        if ($_abs(s->x[j]) > s->large[j]) s->large[j] = $_abs(s->x[j]);
        const $_real rounding = $_ROUNDOFF / 32 * $_abs(s->x[j]);
        if ($_abs(s->drift.to[j]) < rounding) s->drift.to[j] = s->drift.to[j] < 0 ? -rounding : rounding;
    }

    /* e = z - C x - D u - offset, and its sources. */
    for (int i = 0; i < m; i++) {
        int vague = 0;
        if (!present[i]) continue;
        e[i] = z[i] - $_offset[k][i];
        for (int j = 0; u && j < $_NINPUTS; j++) e[i] -= $_D[k][i][j] * u[j]; @inputs
        e[i] = -$_dot($_C[k][i], s->x, -e[i]);
        if (!$_finite(e[i])) return $_NONFINITE;
        size[i] = $_shared(from + n, $_NNOISES, n + i, n + i);
        for (int j = 0; j < n; j++) size[i] += $_C[k][i][j] * s->peak[j] * $_C[k][i][j];
        for (int c = 0; c < n; c++) from[c].to[n + i] = $_reach($_C[k][i], from + c, 0);
        s->drift.to[n + i] = $_reach($_C[k][i], &s->drift, 0);
        for (int c = 0; c < $_NUNKNOWN; c++) { @diffuse
            s->unknown[c].to[n + i] = $_reach($_C[k][i], s->unknown + c, 1); @diffuse
            vague |= s->unknown[c].to[n + i] != 0; @diffuse
        } @diffuse
        (void)vague; @!gate
        const $_real variance = $_shared(from, count, n + i, n + i), gated = e[i] / $_gate[0]; @gate
        if (!vague && variance > 0 && gated * gated > variance) { @gate
            present[i] = 0; @gate
            s->rejected[i] = 1; @gate
            s->rejections[i]++; @gate
        } @gate
    }

    /* The one source that is left in a channel is the gain, and the sample tells its value. */
    for (int i = 0; i < m; i++) {
        $_source *lead = 0;
        if (!present[i]) continue;
        const $_real surprise = e[i] - shift[n + i], least = $_SPAN * $_ROUNDOFF * $_ROUNDOFF * size[i];
        if (R ? !noisy[i] : $_noisy[k][i] != 1) s->exact = 1;
        const $_real drift = s->exact ? $_abs(s->drift.to[n + i]) : 0;
        $_real level = $_abs(z[i]) + $_abs(z[i] - e[i]);
        for (int j = 0; j < n; j++) level += $_abs($_C[k][i][j]) * (s->large[j] + $_abs(shift[j]));
        if ($_gather(s->unknown, $_NUNKNOWN, n + i, $_SPAN, 1)) { @diffuse
            lead = s->unknown; @diffuse
            for (int c = 0; c < count; c++) $_eliminate(from + c, lead, n + i, $_SPAN, 0); @diffuse
        } @diffuse
        if (!lead && (noisy[i] || $_shared(from, count, n + i, n + i) > least))
            if ($_gather(from, count, n + i, $_SPAN, 0)) lead = from;
        if (!lead) {
            if ($_abs(surprise) > $_SLACK * level) return $_CONTRADICTION;
            continue;
        }
        if (lead == from && drift > $_SLACK * level && 1000 * drift * drift > lead->weight) return $_UNSTABLE;
        for (int j = 0; j < $_SPAN; j++) shift[j] += lead->to[j] * surprise;
        $_eliminate(&s->drift, lead, n + i, $_SPAN, 0);
        $_clear(lead, 1);
    }
    for (int j = 0; j < n; j++) {
        $_add(s->x, j, shift[j]);
        s->w[j] = shift[n + m + j]; @cross
        if (!$_finite(s->x[j])) return $_NONFINITE;
    }
    s->corrected = 1;
    return $_OK;
}

/* Turn a source's part in the error of x[k|k] into its part in that of x[k+1|k]. */
static inline void $_carry(long k, $_source *source, int strict)
{
    const $_source old = *source;
    (void)k;
    for (int j = 0; j < $_SPAN; j++) source->to[j] = 0;
    if (old.weight == 0) return;
    for (int j = 0; j < $_NSTATES; j++) {
        source->to[j] = $_reach($_A[k][j], &old, strict);
        source->to[j] += old.to[$_NSTATES + $_NOUTPUTS + j]; @cross
    }
}

/* The prediction. After a refusal *s is spoilt. */
static inline int $_advance($_state *s, const $_real *u)
{
    const int n = $_NSTATES;
    const long k = s->phase;
    $_source *const from = s->source;
    $_real next[$_WIDE];
    int used = 0;
    (void)u; @!controls
    if (!$_known(u)) return $_NONFINITE; @controls
    if (!s->corrected && $_measure(s, 0, 0, 0) != $_OK) return $_NONFINITE;
    for (int i = 0; i < n; i++) {
        $_real more = 0; @!cross
        $_real more = s->w[i]; @cross
        for (int j = 0; u && j < $_NINPUTS; j++) more += $_B[k][i][j] * u[j]; @inputs
        $_put(next, i, $_A[k][i], s->x, more);
    }
    for (int i = 0; i < $_WIDE; i++) s->x[i] = next[i];

    for (int c = 0; c < $_SOURCES; c++) $_carry(k, from + c, 0);
    $_carry(k, &s->drift, 0);
    for (int c = 0; c < n; c++) $_fill(from + n + $_NNOISES + c, $_W[k][c], 0, n); @!cross
    for (int j = 0; j < n; j++) used += $_gather(from + used, $_SOURCES - used, j, n, 0);
    $_clear(from + used, $_SOURCES - used);
    for (int j = 0; j < n; j++)
        if (!$_finite(s->x[j]) || !$_finite($_shared(from, used, j, j))) return $_NONFINITE;

    for (int c = 0; c < $_NUNKNOWN; c++) { @diffuse
        $_real largest = 0, *const to = s->unknown[c].to; @diffuse
        $_carry(k, s->unknown + c, 1); @diffuse
        for (int j = 0; j < n; j++) largest = $_abs(to[j]) > largest ? $_abs(to[j]) : largest; @diffuse
        /* Infinity has no size, so a source that is leaving the range of the type is scaled back. */ @diffuse
        if (largest > 1000000000 || (largest > 0 && largest * 1000000000 < 1)) @diffuse
            for (int j = 0; j < n; j++) to[j] /= largest; @diffuse
    } @diffuse
    s->age += s->age < n;
    s->corrected = 0;
    s->phase = k + 1 < $_PERIOD ? k + 1 : 0;
    return $_OK;
}

/* One half or both, on a copy of the state that is kept only if all goes well. */
static inline int $_attempt(
    $_state *s, const $_real *z, const $_real *u, const $_real *R, $_real *$out, int both)
{
    $_state trial = *s;
    $_real x[$_WIDE];
    int status = $_measure(&trial, z, u, R);
    for (int i = 0; i < $_WIDE; i++) x[i] = trial.x[i];
    if (status == $_OK && both) status = $_advance(&trial, u);
    if (status != $_OK) return status;
    $_report(s->phase, x, u, $out);
    *s = trial;
    return $_OK;
}

/* Take z, and find x[k|k]. Here u matters only if the output depends on it. */
static inline int $_correct(
    $_state *s, const $_real *z, const $_real *u, $_real *$out)
{
    return $_attempt(s, z, u, 0, $out, 0);
}

/* Move on to x[k+1|k]. Without correct before it, the step is a gap. */
static inline int $_predict($_state *s, const $_real *u)
{
    $_state trial = *s;
    const int status = $_advance(&trial, u);
    if (status == $_OK) *s = trial;
    return status;
}

/* Both halves. */
static inline int $_step(
    $_state *s, const $_real *z, const $_real *u, $_real *$out)
{
    return $_attempt(s, z, u, 0, $out, 1);
}
"""

_GIVEN_CALLS = """
/* correct and step, for a sample with its own noise covariance R[NOUTPUTS * NOUTPUTS]. The rows and
 * columns of gaps are never read. A null R means the model's. */
static inline int $_correctR(
    $_state *s, const $_real *z, const $_real *u, const $_real *R, $_real *$out)
{
    return $_attempt(s, z, u, R, $out, 0);
}

static inline int $_stepR(
    $_state *s, const $_real *z, const $_real *u, const $_real *R, $_real *$out)
{
    return $_attempt(s, z, u, R, $out, 1);
}
"""

INDEPENDENT = SOURCES + _GIVEN_NOISE + _HALVES + _GIVEN_CALLS
CORRELATED = SOURCES + _HALVES  # a sample's own R would not fit the model's N
