// The functions of one edge's vector that the rows of a list start from.
#pragma once

#include <cmath>

#include "kernels/atom_body.h"
#include "kernels/harmonics.h"
#include "kernels/spline.h"

namespace torchmlip::MLIP_TARGET {

// sin(x pi / 2) for x from 0 to 1, by a series that is exact to rounding.
template <class T>
MLIP_INLINE T quarter_sine(T x) {
  const T angle = x * T(1.5707963267948966);
  T sum = 1;
  MLIP_UNROLL
  for (int k = sizeof(T) == 4 ? 12 : 22; k > 0; k -= 2) {
    sum = 1 - sum * angle * angle * (T(1) / T(k * (k + 1)));
  }
  return sum * angle;
}

// An atom's row for itself has the length 0 and no direction. Its harmonics are all 0.
template <class T, class Lanes>
class AtomBody<ListGeometry<T>, Lanes> {
  using Job = ListGeometry<T>;

 public:
  MLIP_INLINE AtomBody(const Job& job, T*, int64_t place) : job_(job), place_(place) {}

  MLIP_INLINE void forward(T* output) const {
    Lanes::for_items(job_.offsets[place_], job_.offsets[place_ + 1], [&](int64_t row) {
      const Edge edge = edge_of(row);
      T* const to = output + row * job_.width;
      if (job_.kind == Geometric::kKnots) return write_knots(edge, to);
      const T filling = is_fading() ? fading(row, edge.length).value : T(0);
      for (int64_t i = 0; i < job_.width; i += kChannelBlock) {
        MLIP_UNROLL
        for (int k = 0; k < kChannelBlock; ++k) to[i + k] = filling;
      }
      if (is_fading() || job_.edges[row] < 0) return;
      if (job_.kind == Geometric::kFrame) return write_frame(edge.unit, to);
      if (job_.kind == Geometric::kDirection) return copy(edge.unit, to);
      with_harmonics(edge, [&](const auto& harmonics) { harmonics.evaluate(int(job_.size), to); });
    });
  }

  MLIP_INLINE void backward(const T* grad_outputs, const AtomGradients<T>& gradients) const {
    Lanes::for_items(job_.offsets[place_], job_.offsets[place_ + 1], [&](int64_t row) {
      if (job_.edges[row] < 0) return;
      const Edge edge = edge_of(row);
      const T* const given = grad_outputs + row * job_.width;
      T along = 0, angular[3] = {};
      if (is_fading()) {
        MLIP_UNROLL
        for (int k = 0; k < kChannelBlock; ++k) along += given[k];
        along *= fading(row, edge.length).slope;
      } else if (job_.kind == Geometric::kDirection) {
        copy(given, angular);
      } else if (job_.kind == Geometric::kFrame) {
        pull_back_frame(edge.unit, given, angular);
      } else {
        with_harmonics(edge, [&](const auto& harmonics) {
          harmonics.pull_back(int(job_.size), given, angular);
        });
      }
      along -= dot(angular, edge.unit) * edge.per_length;
      MLIP_UNROLL
      for (int k = 0; k < 3; ++k) {
        gradients.of[0][3 * job_.edges[row] + k] +=
            angular[k] * edge.per_length + edge.unit[k] * along;
      }
    });
  }

 private:
  struct Edge {
    T length, per_length, unit[3];
  };
  struct Faded {
    T value, slope;
  };

  static MLIP_INLINE T dot(const T* a, const T* b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
  }
  static MLIP_INLINE void copy(const T* from, T* to) {
    to[0] = from[0], to[1] = from[1], to[2] = from[2];
  }
  MLIP_INLINE bool is_fading() const { return job_.kind >= Geometric::kCosine; }

  MLIP_INLINE Edge edge_of(int64_t row) const {
    if (job_.edges[row] < 0) return {};
    const T* const v = job_.vectors + 3 * job_.edges[row];
    const T length = std::sqrt(dot(v, v)), inverse = 1 / length;
    return {length, inverse, {v[0] * inverse, v[1] * inverse, v[2] * inverse}};
  }

  // Beyond the tables all factors are zero.
  MLIP_INLINE void write_knots(const Edge& edge, T* to) const {
    const T density = T(job_.size) / job_.length, position = edge.length * density;
    const bool is_inside = position < T(job_.size);
    const T knot = is_inside ? T(int(position)) : T(0);
    T taps[kSplineTaps], slopes[kSplineTaps];
    spline_taps<T>(position - knot, taps, slopes);
    T rise = 0;
    MLIP_UNROLL
    for (int k = 0; k < kSplineTaps; ++k) {
      to[Knots::kTaps + k] = is_inside ? taps[k] : T(0);
      to[Knots::kSlopes + k] = is_inside ? (rise -= slopes[k]) * density : T(0);
      if (k < 3) to[Knots::kUnit + k] = edge.unit[k];
    }
    to[Knots::kFirstRow] = knot;
  }

  template <class Work>
  MLIP_INLINE void with_harmonics(const Edge& edge, const Work& work) const {
    if (job_.size <= 2) return work(Harmonics<T, T, 2, true>(edge.unit));
    if (job_.size <= 4) return work(Harmonics<T, T, 4, true>(edge.unit));
    work(Harmonics<T, T, kMostDegrees - 1, true>(edge.unit));
  }

  // Three rows: two directions normal to the edge, and its own.
  static MLIP_INLINE void write_frame(const T (&u)[3], T* to) {
    const T sign = u[2] < 0 ? T(-1) : T(1), a = -1 / (sign + u[2]), b = u[0] * u[1] * a;
    to[0] = 1 + sign * u[0] * u[0] * a, to[1] = sign * b, to[2] = -sign * u[0];
    to[3] = b, to[4] = sign + u[1] * u[1] * a, to[5] = -u[1];
    copy(u, to + 6);
  }

  // What reads a frame must not depend on a turn about the edge, so that turn is left out.
  static MLIP_INLINE void pull_back_frame(const T (&u)[3], const T* given, T (&angular)[3]) {
    T frame[9];
    write_frame(u, frame);
    const T first = dot(given, u), second = dot(given + 3, u);
    MLIP_UNROLL
    for (int k = 0; k < 3; ++k)
      angular[k] = given[6 + k] - first * frame[k] - second * frame[3 + k];
  }

  MLIP_INLINE Faded fading(int64_t row, T length) const {
    const int64_t pair =
        job_.species[job_.atoms[place_]] * job_.element_count + job_.species[job_.neighbors[row]];
    const T rate = 1 / job_.ranges[2 * pair + 1], left = (job_.ranges[2 * pair] - length) * rate;
    const T t = left < 0 ? T(0) : left > 1 ? T(1) : left, x = 1 - t;
    if (job_.kind == Geometric::kBond) {
      return {t * t * t * (10 + t * (6 * t - 15)), -30 * rate * t * t * x * x};
    }
    if (job_.kind == Geometric::kPolynomial) {
      return {t * t * t * (1 + x * (3 + x * (6 + x * (10 + x * 15)))),
              -105 * rate * t * t * x * x * x * x};
    }
    const T sine = quarter_sine(t);
    return {sine * sine, T(-3.141592653589793) * rate * sine * quarter_sine(x)};
  }

  const Job& job_;
  const int64_t place_;
};

template <class T, class Lanes>
class AtomBody<RadialRows<T>, Lanes> {
  MLIP_ATOM_TYPES;
  using Job = RadialRows<T>;

 public:
  MLIP_INLINE AtomBody(const Job& job, T*, int64_t place)
      : job_(job), begin_(job.offsets[place]), end_(job.offsets[place + 1]) {}

  MLIP_INLINE void forward(T* output) const {
    for (int64_t row = begin_; row < end_; ++row) {
      const Rows rows = rows_of(row);
      A::for_each(job_.width, [&](int64_t c) {
        const int64_t i = row * job_.width + c;
        N value = spline_value(rows.taps, [&](int k) { return rows.at(k, c); });
        if (job_.form == Job::kTimes) value = value * A::load(job_.inputs[Job::kInput], i);
        if (job_.form == Job::kPlus) value += A::load(job_.inputs[Job::kInput], i);
        A::put(output + i, value);
      });
    }
  }

  MLIP_INLINE void backward(const T* grad_outputs, const AtomGradients<T>& gradients) const {
    for (int64_t row = begin_; row < end_; ++row) {
      const Rows rows = rows_of(row);
      Sum sum{};
      A::for_each(job_.width, [&](int64_t c) {
        const int64_t i = row * job_.width + c;
        const auto at = [&](int k) { return rows.at(k, c); };
        N given = A::load(grad_outputs + i);
        if (job_.form == Job::kPlus) A::add(gradients.of[Job::kInput] + i, given);
        if (job_.form == Job::kTimes) {
          A::add(gradients.of[Job::kInput] + i, given * spline_value(rows.taps, at));
          given = given * A::load(job_.inputs[Job::kInput], i);
        }
        N slope{};
        MLIP_UNROLL
        for (int k = 0; k < kSplineTaps - 1; ++k)
          slope += rows.slopes[k] * rows.at(k, job_.width + c);
        sum += given * slope;
      });
      const T along = A::total(sum);
      if (job_.edges[row] < 0) continue;
      const T* const unit = job_.knots + row * kChannelBlock + Knots::kUnit;
      T* const to = gradients.of[Job::kVectors] + 3 * job_.edges[row];
      A::for_items(0, 3, [&](int64_t k) { to[k] += along * unit[k]; });
    }
  }

 private:
  struct Rows {
    T taps[kSplineTaps], slopes[kSplineTaps];
    const T* first;
    int64_t width;
    MLIP_INLINE N at(int k, int64_t c) const { return A::load(first + 2 * k * width + c); }
  };

  MLIP_INLINE Rows rows_of(int64_t row) const {
    const T* const knots = job_.knots + row * kChannelBlock;
    Rows rows;
    MLIP_UNROLL
    for (int k = 0; k < kSplineTaps; ++k) {
      rows.taps[k] = knots[Knots::kTaps + k], rows.slopes[k] = knots[Knots::kSlopes + k];
    }
    rows.first = job_.table + 2 * int(knots[Knots::kFirstRow]) * job_.width,
    rows.width = job_.width;
    return rows;
  }

  const Job& job_;
  const int64_t begin_, end_;
};

}  // namespace torchmlip::MLIP_TARGET
