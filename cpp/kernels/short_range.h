// The short-range terms, for one atom at a time and in float64. Each changes only the atom's own
// energy and edges. Their references are in python/torchmlip/layers, with the equations.
#pragma once

#include <math.h>

#include "kernels/number.h"
#include "kernels/step_arguments.h"

namespace torchmlip::MLIP_TARGET {

struct ValueAndSlope {
  double value, slope;
};

MLIP_INLINE double positive_part(double x) { return x > 0 ? x : 0; }
MLIP_INLINE double square(double x) { return x * x; }
MLIP_INLINE double cube(double x) { return x * x * x; }

// 1 - O(x^order) near 0, and zero with two derivatives from x = 1 on.
MLIP_INLINE ValueAndSlope envelope(double x, int order) {
  double sum = 0, power = 1;
  for (int k = order - 1; k >= 0; --k) sum = sum * x + (k + 1) * (k + 2) / 2;
  for (int k = 1; k < order; ++k) power *= x;
  const double rest = positive_part(1 - x);
  return {cube(rest) * sum, -(order * (order + 1) * (order + 2) / 2) * power * rest * rest};
}

MLIP_INLINE ValueAndSlope repulsion_at(const Repulsion& job, int64_t pair, double length) {
  const double *constants = job.by_pair + 3 * pair, range = constants[0];
  ValueAndSlope screened{};
  for (int k = 0; k < kScreeningTerms; ++k) {
    const double rate = -job.decays[k] * constants[2];
    const double term = job.amplitudes[k] * exp(rate * length);
    screened.value += term;
    screened.slope += term * rate;
  }
  const ValueAndSlope fading = envelope(length / range, job.order);
  const double coulomb = constants[1] / length, energy = coulomb * screened.value * fading.value;
  const double product = screened.slope * fading.value + screened.value * fading.slope / range;
  return {energy, coulomb * product - energy / length};
}

template <class V>
MLIP_INLINE V squared_length(const V* vector) {
  return vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2];
}

template <class T>
class AtomEdges {
 public:
  MLIP_INLINE AtomEdges(const EdgeState<T>& state, int64_t atom)
      : state_(state), atom_(atom), first_pair_(state.species[atom] * state.element_count) {}

  // visit(edge, index of its pair of elements, true length)
  template <class Visit>
  MLIP_INLINE void for_each(const Visit& visit) const {
    for (int64_t edge = state_.offsets[atom_]; edge < state_.ends[atom_]; ++edge) {
      visit(edge, first_pair_ + state_.species[state_.neighbors[edge]],
            sqrt(squared_length(state_.true_vectors + 3 * edge)));
    }
  }

  MLIP_INLINE void show_as(int64_t edge, double stretch) const {
    for (int64_t i = 3 * edge; i < 3 * edge + 3; ++i) {
      state_.vectors[i] = T(stretch * state_.true_vectors[i]);
    }
  }

  MLIP_INLINE double gradient_along(int64_t edge, double length) const {
    const double* d = state_.true_vectors + 3 * edge;
    const T* gradient = state_.grad_vectors + 3 * edge;
    return (gradient[0] * d[0] + gradient[1] * d[1] + gradient[2] * d[2]) / length;
  }

  // gradient = factor * gradient + radial * (the edge's direction)
  MLIP_INLINE void change_gradient(int64_t edge, double length, double factor,
                                   double radial) const {
    for (int64_t i = 3 * edge; i < 3 * edge + 3; ++i) {
      state_.grad_vectors[i] =
          T(factor * state_.grad_vectors[i] + radial * state_.true_vectors[i] / length);
    }
  }

 private:
  const EdgeState<T>& state_;
  const int64_t atom_, first_pair_;
};

template <class T>
class HandoverBody {
 public:
  MLIP_INLINE HandoverBody(const Handover& job, const EdgeState<T>& state, int64_t atom)
      : job_(job),
        edges_(state, atom),
        energy_(state.energies[atom]),
        expansion_(job.expansions[atom]) {}

  MLIP_INLINE void forward() const {
    const double per_cutoff = 1 / job_.cutoff;
    double density = 0;
    bool has_contact = false;
    edges_.for_each([&](int64_t, int64_t pair, double length) {
      density += cube(positive_part(1 - length * per_cutoff));
      has_contact |= length < job_.onsets[pair];
    });
    expansion_ = density > job_.density_onset ? solve_expansion(density) : has_contact;
    if (expansion_ == 0) return;
    for_each_changed([&](int64_t edge, int64_t, double length, const ValueAndSlope& seen) {
      edges_.show_as(edge, seen.value / length);
    });
  }

  MLIP_INLINE void backward() const {
    if (expansion_ == 0) return;
    double grad_expansion = 0;
    for_each_changed([&](int64_t edge, int64_t pair, double length, const ValueAndSlope& seen) {
      const ValueAndSlope at_true = repulsion_at(job_.repulsion, pair, length);
      const ValueAndSlope at_seen = repulsion_at(job_.repulsion, pair, seen.value);
      const double along = edges_.gradient_along(edge, length), stretch = seen.value / length;
      const double grad_expanded = (along - at_seen.slope) * seen.slope;
      energy_ += at_true.value - at_seen.value;
      grad_expansion += grad_expanded * length;
      edges_.change_gradient(edge, length, stretch,
                             at_true.slope + grad_expanded * expansion_ - stretch * along);
    });
    const double density = expanded_density(1).value;
    if (density <= job_.density_onset) return;
    const double following = target_of(density).slope, pull = expanded_density(expansion_).slope;
    edges_.for_each([&](int64_t edge, int64_t, double length) {
      const double x = length / job_.cutoff;
      const double slope = following * square(positive_part(1 - x)) -
                           expansion_ * square(positive_part(1 - expansion_ * x));
      edges_.change_gradient(edge, length, 1, grad_expansion * slope / (pull * job_.cutoff));
    });
  }

 private:
  // The density at lengths times `factor`, and -1/3 of its derivative by that.
  MLIP_INLINE ValueAndSlope expanded_density(double factor) const {
    ValueAndSlope sums{0, 1e-30};
    edges_.for_each([&](int64_t, int64_t, double length) {
      const double x = length / job_.cutoff, left = positive_part(1 - factor * x);
      sums.value += cube(left);
      sums.slope += left * left * x;
    });
    return sums;
  }

  // The density that the network is to see.
  MLIP_INLINE ValueAndSlope target_of(double density) const {
    const double levelled = tanh(log(density / job_.density_onset) / job_.width);
    const double target = job_.density_onset * exp(job_.width * levelled);
    return {target, target * (1 - levelled * levelled) / density};
  }

  // Newton's method on the density's cube root, which is nearly linear in the factor.
  MLIP_INLINE double solve_expansion(double density) const {
    const double target = target_of(density).value;
    double factor = 1;
    for (int iteration = 0; iteration < job_.iterations; ++iteration) {
      const ValueAndSlope seen = expanded_density(factor);
      const double step = (seen.value - cbrt(target * seen.value * seen.value)) / seen.slope;
      if (fabs(step) < 1e-14 * factor) break;
      factor += step;
    }
    return factor;
  }

  // visit(edge, pair, length, the length seen with its slope in the expanded length)
  template <class Visit>
  MLIP_INLINE void for_each_changed(const Visit& visit) const {
    edges_.for_each([&](int64_t edge, int64_t pair, double length) {
      const double onset = job_.onsets[pair], expanded = expansion_ * length;
      ValueAndSlope seen{expanded, 1};
      if (expanded < onset) {
        const double sunk = tanh((onset - expanded) / (job_.depth * onset));
        seen = {onset * (1 - job_.depth * sunk), 1 - sunk * sunk};
      } else if (expansion_ == 1) {
        return;
      }
      visit(edge, pair, length, seen.value < job_.reach ? seen : ValueAndSlope{job_.reach, 0});
    });
  }

  const Handover& job_;
  const AtomEdges<T> edges_;
  double &energy_, &expansion_;
};

// It acts on the vectors that the network sees, so that the handover shields it too.
template <class T>
class MeanBindingBody {
 public:
  MLIP_INLINE MeanBindingBody(const MeanBinding& job, const EdgeState<T>& state, int64_t atom)
      : job_(job), state_(state), atom_(atom) {}

  MLIP_INLINE void forward() const {}

  MLIP_INLINE void backward() const {
    const int64_t begin = state_.offsets[atom_], end = state_.ends[atom_];
    const auto length_of = [&](int64_t edge) {
      return sqrt(double(squared_length(state_.vectors + 3 * edge)));
    };
    double x = 0;
    for (int64_t edge = begin; edge < end && x < 1; ++edge) {
      x += cube(positive_part(1 - length_of(edge) / job_.cutoff)) / job_.onset;
    }
    const double depth = job_.depths[state_.species[atom_]], rest = positive_part(1 - x);
    state_.energies[atom_] -= depth * (1 - cube(rest) * (1 + 2 * x + 3 * x * x));
    const double grad_density = -depth / job_.onset * rest * rest * (1 + 2 * x + 15 * x * x);
    for (int64_t edge = begin; edge < end && rest > 0; ++edge) {
      const double length = length_of(edge);
      const double slope = -3 / job_.cutoff * square(positive_part(1 - length / job_.cutoff));
      for (int64_t i = 3 * edge; i < 3 * edge + 3; ++i) {
        state_.grad_vectors[i] += T(grad_density * slope * state_.vectors[i] / length);
      }
    }
  }

 private:
  const MeanBinding& job_;
  const EdgeState<T>& state_;
  const int64_t atom_;
};

template <class T>
class AddedCoreBody {
 public:
  MLIP_INLINE AddedCoreBody(const AddedCore<T>& job, const EdgeState<T>& state, int64_t atom)
      : job_(job), state_(state), edges_(state, atom), atom_(atom) {}

  MLIP_INLINE void forward() const {
    if (job_.contact_density) job_.energy_weights[atom_] = T(network_weight(load()).value);
    for_each_lifted([&](int64_t edge, double length, const ValueAndSlope& seen) {
      edges_.show_as(edge, seen.value / length);
    });
  }

  MLIP_INLINE void backward() const {
    for_each_lifted([&](int64_t edge, double length, const ValueAndSlope& seen) {
      const double stretch = seen.value / length, along = edges_.gradient_along(edge, length);
      edges_.change_gradient(edge, length, stretch, (seen.slope - stretch) * along);
    });
    if (job_.contact_density) switch_to_barrier(load());
    edges_.for_each([&](int64_t edge, int64_t pair, double length) {
      const double seen =
          job_.is_shielded ? sqrt(double(squared_length(state_.vectors + 3 * edge))) : length;
      if (seen >= job_.repulsion.by_pair[3 * pair]) return;
      const ValueAndSlope term = repulsion_at(job_.repulsion, pair, seen);
      state_.energies[atom_] += term.value;
      edges_.change_gradient(edge, length, 1, term.slope);
    });
  }

 private:
  template <class Visit>
  MLIP_INLINE void for_each_lifted(const Visit& visit) const {
    if (!job_.onsets) return;
    edges_.for_each([&](int64_t edge, int64_t pair, double length) {
      const double onset = job_.onsets[pair];
      if (length >= onset) return;
      const double sunk = tanh((onset - length) / (job_.depth * onset));
      visit(edge, length, ValueAndSlope{onset * (1 - job_.depth * sunk), 1 - sunk * sunk});
    });
  }

  MLIP_INLINE double depth_of(int64_t pair, double length) const {
    return positive_part(job_.contact_density[2 * pair] - length) *
           job_.contact_density[2 * pair + 1];
  }

  MLIP_INLINE double load() const {
    double sum = 0;
    edges_.for_each(
        [&](int64_t, int64_t pair, double length) { sum += cube(depth_of(pair, length)); });
    return sum / job_.limit;
  }

  MLIP_INLINE ValueAndSlope network_weight(double load) const {
    const ValueAndSlope kept = envelope(positive_part(load - 1) / job_.width, 3);
    return {kept.value, kept.slope / job_.width};
  }

  MLIP_INLINE void switch_to_barrier(double load) const {
    if (load <= 1) return;
    const ValueAndSlope kept = network_weight(load);
    const double barrier = job_.height * load + job_.bases[state_.species[atom_]];
    double& energy = state_.energies[atom_];
    const double grad_load = kept.slope * (energy - barrier) + (1 - kept.value) * job_.height;
    energy = kept.value * energy + (1 - kept.value) * barrier;
    edges_.for_each([&](int64_t edge, int64_t pair, double length) {
      const double slope = -3 * job_.contact_density[2 * pair + 1] * square(depth_of(pair, length));
      edges_.change_gradient(edge, length, 1, grad_load * slope / job_.limit);
    });
  }

  const AddedCore<T>& job_;
  const EdgeState<T>& state_;
  const AtomEdges<T> edges_;
  const int64_t atom_;
};

template <class T>
class NeighborCapBody {
 public:
  MLIP_INLINE NeighborCapBody(const NeighborCap<T>& job, const EdgeState<T>& state, int64_t atom)
      : job_(job),
        state_(state),
        begin_(state.offsets[atom]),
        end_(state.ends[atom]),
        kept_end_(job.ends[atom]) {}

  MLIP_INLINE void forward() const {
    const T limit = end_ - begin_ > job_.count ? last_kept_square() + job_.tie : T(INFINITY);
    int64_t next = begin_;
    for (int64_t edge = begin_; edge < end_; ++edge) {
      if (squared_length(state_.vectors + 3 * edge) > limit) continue;
      for (int k = 0; k < 3; ++k) job_.vectors[3 * next + k] = state_.vectors[3 * edge + k];
      job_.neighbors[next] = state_.neighbors[edge];
      job_.origins[next++] = edge;
    }
    kept_end_ = next;
  }

  // An origin never lies before its copy, so from the back nothing is overwritten unread.
  MLIP_INLINE void backward() const {
    for (int64_t edge = kept_end_ - 1; edge >= begin_; --edge) {
      for (int k = 0; k < 3; ++k) {
        const T gradient = state_.grad_vectors[3 * edge + k];
        state_.grad_vectors[3 * edge + k] = 0;
        state_.grad_vectors[3 * job_.origins[edge] + k] = gradient;
      }
    }
  }

 private:
  // By counting the shorter edges of each: quadratic, but without branches.
  MLIP_INLINE T last_kept_square() const {
    T* squares = job_.vectors + 3 * begin_;  // not yet in use
    const int edges = int(end_ - begin_);
    for (int e = 0; e < edges; ++e) squares[e] = squared_length(state_.vectors + 3 * (begin_ + e));
    T last = 0;
    for (int e = 0; e < edges; ++e) {
      int shorter = 0;
      for (int other = 0; other < edges; ++other) shorter += squares[other] < squares[e];
      if (shorter < job_.count && squares[e] > last) last = squares[e];
    }
    return last;
  }

  const NeighborCap<T>& job_;
  const EdgeState<T>& state_;
  const int64_t begin_, end_;
  int64_t& kept_end_;
};

}  // namespace torchmlip::MLIP_TARGET
