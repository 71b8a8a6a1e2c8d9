// The convolution's routines. kernels/convolution.h explains the moments. Here only those are
// formed that the coupling reads, which for the usual paths is four fifths of them.
#include <algorithm>
#include <utility>

#include "engine/codegen/routines.h"
#include "engine/codegen/tracing.h"

namespace torchmlip::codegen {
namespace {

constexpr int kPathsAtOnce = 4;
constexpr int kMostMomentBytes = 1 << 14;  // half of the nearest cache

enum RecordField { kEdge, kSource, kWeight };
static_assert(sizeof(EdgeRecord) == 3 * sizeof(int64_t));

// The sum over edges of weight[path] * source[component] * Y[harmonic].
struct Moment {
  int path, component, harmonic;
  std::vector<std::pair<int, double>> couplings;  // an output, and the moment's factor in it
};

// One edge and one vector of channels.
class EdgeTrace {
 public:
  EdgeTrace(KindTrace& trace, int paths, bool has_unit_source, int64_t channel = 0)
      : trace_(trace),
        kind_(trace.kind),
        row_numbers_(paths * int64_t{kChannelBlock}),
        first_weight_(MLIP_TARGET::blocked_index(channel, kind_.weight_rows * paths)),
        channel_(channel),
        has_unit_source_(has_unit_source) {}

  // Y_0 is 1. In the sums it stays a factor, so that they round as in earlier releases.
  Number harmonic(int j) const {
    const bool is_left_out = j == 0 && (has_unit_source_ || !kind_.gives_outputs);
    return is_left_out ? Number{trace_.one(), {}} : scalar(j);
  }

  Number source(int component) const {
    return has_unit_source_ ? Number{trace_.one(), {}} : trace_.input(source_index(component));
  }
  int64_t source_index(int component) const { return component * kind_.channels + channel_; }

  struct Sloped {
    Number value, slope;
  };

  // Several paths at once share the loads of the taps, and do not wait for each other.
  std::map<int, Sloped> weights(int begin, int end) const {
    std::map<int, Sloped> found;
    for (int k = 0; k < (kind_.is_tabulated ? kSplineTaps : 1); ++k) {
      for (int path = begin; path < end; ++path) {
        const Number row = trace_.weight(weight_index(path, k));
        found[path].value += tap(k) * row;
        if (kind_.is_tabulated) found[path].slope += scalar(kFirstSlopeRow + k) * row;
        if (kind_.has_weight_slopes) {
          found[path].slope.value = trace_.load(trace_.at(kWeightSlopes, weight_index(path, 0)));
        }
      }
    }
    return found;
  }

  void add_to_weights(int path, const Number& gradient) const {
    for (int k = 0; k < (kind_.is_tabulated ? kSplineTaps : 1); ++k) {
      trace_.add_to(trace_.at(kGradWeights, weight_index(path, k)),
                    trace_.result_of(gradient * tap(k)));
    }
  }

 private:
  Number scalar(int row) const {
    const auto part = [&](int place) {
      return trace_.broadcast(trace_.at(kEdgeScalars, place * kChunkEdges));
    };
    return kind_.is_dual ? Number{part(2 * row), part(2 * row + 1)} : Number{part(row), {}};
  }
  Number tap(int k) const {
    return kind_.is_tabulated ? scalar(kFirstTapRow + k) : Number{trace_.one(), {}};
  }
  int64_t weight_index(int path, int k) const {
    return first_weight_ + k * row_numbers_ + path * kChannelBlock;
  }

  KindTrace& trace_;
  const RoutineKind& kind_;
  const int64_t row_numbers_, first_weight_, channel_;
  const bool has_unit_source_;
};

class ConvolutionRoutines final : public CachedRoutines {
 public:
  template <class T>
  ConvolutionRoutines(const std::vector<ConvolutionPath>& paths,
                      const std::vector<CouplingTerm<T>>& terms, int64_t output_width,
                      bool has_unit_source)
      : CachedRoutines(3),
        path_count_(int(paths.size())),
        output_width_(int(output_width)),
        has_unit_source_(has_unit_source) {
    for (int p = 0; p < path_count_; ++p) {
      const ConvolutionPath& path = paths[p];
      const int degree = path.edge_degree, width = 2 * degree + 1;
      harmonic_count_ = std::max(harmonic_count_, (degree + 1) * (degree + 1));
      first_moments_.push_back(moments_.size());
      for (int t = path.term_begin; t < path.term_end; ++t) {
        const auto [moment, output, value] = terms[t];
        if (t == path.term_begin || moment != terms[t - 1].moment) {
          moments_.push_back(
              {p, path.source_first + moment / width, degree * degree + moment % width, {}});
        }
        moments_.back().couplings.emplace_back(output, value);
      }
    }
    first_moments_.push_back(moments_.size());
  }

 private:
  void record(KindTrace& trace) const override {
    const int parts = trace.kind.is_dual ? 2 : 1;
    for (const RoutineArray array : {kInputs, kInputTangents, kGradInputs}) {
      trace.strides[array] = {kSource, trace.number_bytes};
    }
    for (const RoutineArray array : {kWeights, kWeightTangents, kGradWeights}) {
      trace.strides[array] = {kWeight, trace.number_bytes};
    }
    trace.strides[kEdgeScalars] = {kEdge, trace.number_bytes};
    trace.strides[kGeometrySums] = {kEdge, kMaxHarmonics * parts * trace.vector_bytes};
    trace.kind.gives_outputs ? record_forward(trace) : record_backward(trace);
  }

  // Each loop over the edges sums as many moments as fit the registers. A path that has more goes
  // on in the next loop, with the weights that it left in the scratch.
  void record_forward(KindTrace& trace) const {
    const size_t most = trace.registers() - (trace.kind.is_dual ? 7 : 5);
    trace.strides[kRoutineScratch] = {kEdge, 4 * trace.vector_bytes};
    std::vector<char> is_written(output_width_, trace.kind.adds);
    int kept_slot = 0;
    for (size_t begin = 0, end; begin < moments_.size(); begin = end) {
      end = std::min(begin + most, moments_.size());
      const size_t next_path = end < moments_.size() ? first_moments_[moments_[end].path] : end;
      if (next_path > begin) end = next_path;
      sum_moments(trace, begin, end, kept_slot);
      trace.begin_block(false);
      std::map<int, Value> outputs;
      for (size_t m = begin; m < end; ++m) {
        const Value sum = trace.carried(int(m - begin));
        for (const auto& [output, factor] : moments_[m].couplings) {
          outputs[output] += sum * trace.constant(factor);
        }
      }
      for (const auto& [output, value] : outputs) {
        const Address address = trace.at(kOutputs, output * trace.kind.channels);
        std::exchange(is_written[output], true) ? trace.add_to(address, value)
                                                : trace.store(address, value);
      }
    }
    trace.begin_block(false);
    for (int output = 0; output < output_width_; ++output) {
      if (!is_written[output]) trace.store(trace.at(kOutputs, output * trace.kind.channels), {});
    }
  }

  void sum_moments(KindTrace& trace, size_t begin, size_t end, int& kept_slot) const {
    trace.begin_block(true);
    const EdgeTrace edge(trace, path_count_, has_unit_source_);
    const auto kept = [&](int part) {
      return trace.at(kRoutineScratch, (2 * kept_slot + part) * trace.lanes());
    };
    std::map<int, EdgeTrace::Sloped> weights;
    Number weighted;
    for (size_t m = begin; m < end; ++m) {
      const Moment& moment = moments_[m];
      const int path = moment.path;
      if (first_moments_[path] < begin) {
        weights[path].value = {trace.load(kept(0)),
                               trace.kind.is_dual ? trace.load(kept(1)) : Value{}};
      } else if (!weights.contains(path)) {
        weights = edge.weights(path, std::min(path + kPathsAtOnce, moments_[end - 1].path + 1));
      }
      const Number& weight = weights[path].value;
      if (m == begin || path != moments_[m - 1].path ||
          moment.component != moments_[m - 1].component) {
        weighted = weight * edge.source(moment.component);
      }
      trace.carry(trace.result_of(weighted * edge.harmonic(moment.harmonic)));
      if (m + 1 == end && first_moments_[path + 1] > end && first_moments_[path] >= begin) {
        kept_slot = 1 - kept_slot;  // this loop may still read the other
        trace.store(kept(0), weight.value);
        if (trace.kind.is_dual) trace.store(kept(1), weight.tangent);
      }
    }
  }

  // The moments' gradients go to the scratch, and one loop takes each edge through all paths.
  // Where the gradients by the geometry are wanted, it sums them over several vectors of channels.
  void record_backward(KindTrace& trace) const {
    const RoutineKind& kind = trace.kind;
    int vectors = kind.weight_rows ? kMostRoutineVectors : 1;
    while (vectors > 1 &&
           (kind.channels % (vectors * trace.lanes()) ||
            vectors * std::ssize(moments_) * trace.vector_bytes > kMostMomentBytes)) {
      vectors /= 2;
    }
    trace.channels_taken = vectors * trace.lanes();
    trace.begin_block(false);
    for (int v = 0; v < vectors; ++v) {
      for (size_t m = 0; m < moments_.size(); ++m) {
        Value gradient;
        for (const auto& [output, factor] : moments_[m].couplings) {
          const Address address = trace.at(kOutputs, output * kind.channels + v * trace.lanes());
          gradient += trace.load(address) * trace.constant(factor);
        }
        trace.store(grad_moment_at(trace, v, m), gradient);
      }
    }

    trace.begin_block(true);
    std::vector<Number> geometry(harmonic_count_);
    const auto sum_at = [&](int j, int part) {
      return trace.at(kGeometrySums, (kind.is_dual ? 2 * j + part : j) * trace.lanes());
    };
    for (int j = 0; kind.adds && j < harmonic_count_; ++j) {
      geometry[j] = {trace.load(sum_at(j, 0)), kind.is_dual ? trace.load(sum_at(j, 1)) : Value{}};
    }
    for (int v = 0; v < vectors; ++v) pull_back_edge(trace, v, geometry);
    for (int j = 0; kind.gives_geometry && j < harmonic_count_; ++j) {
      trace.store(sum_at(j, 0), geometry[j].value);
      if (kind.is_dual) trace.store(sum_at(j, 1), geometry[j].tangent);
    }
  }

  Address grad_moment_at(const KindTrace& trace, int vector, size_t moment) const {
    return trace.at(kRoutineScratch, (vector * moments_.size() + moment) * trace.lanes());
  }

  // `geometry` has the gradients by the length (entry 0, as Y_0 is constant) and by the harmonics.
  void pull_back_edge(KindTrace& trace, int vector, std::vector<Number>& geometry) const {
    const EdgeTrace edge(trace, path_count_, has_unit_source_, vector * trace.lanes());
    std::map<int, EdgeTrace::Sloped> weights;
    std::map<int, Number> grad_source;
    for (int path = 0; path < path_count_; ++path) {
      if (!weights.contains(path))
        weights = edge.weights(path, std::min(path + kPathsAtOnce, path_count_));
      const auto [weight, slope] = weights[path];
      // Harmonic by harmonic, so that each is loaded once, and the components' sums overlap.
      std::multimap<int, size_t> by_harmonic;
      std::map<int, Number> weighted, projected;  // by component
      for (size_t m = first_moments_[path]; m < first_moments_[path + 1]; ++m) {
        by_harmonic.emplace(moments_[m].harmonic, m);
      }
      for (const auto& [j, m] : by_harmonic) {
        const int i = moments_[m].component;
        if (!weighted.contains(i)) weighted[i] = weight * edge.source(i);
        const Value grad_moment = trace.load(grad_moment_at(trace, vector, m));
        projected[i] += edge.harmonic(j) * grad_moment;
        if (j > 0) geometry[j] += weighted[i] * grad_moment;
      }
      Number grad_weight;
      for (const auto& [i, sum] : projected) {
        grad_weight += sum * edge.source(i);
        grad_source[i] += sum * weight;
      }
      geometry[0] += grad_weight * slope;
      if (trace.kind.gives_grad_weights) edge.add_to_weights(path, grad_weight);
    }
    if (!trace.kind.gives_grad_inputs) return;
    for (const auto& [i, gradient] : grad_source) {
      trace.add_to(trace.at(kGradInputs, edge.source_index(i)), trace.result_of(gradient));
    }
  }

  const int path_count_, output_width_;
  const bool has_unit_source_;
  int harmonic_count_ = 1;
  std::vector<Moment> moments_;
  std::vector<size_t> first_moments_;  // [paths + 1]
};

}  // namespace
}  // namespace torchmlip::codegen

namespace torchmlip {

template <class T>
std::shared_ptr<const Routines> convolution_routines(const std::vector<ConvolutionPath>& paths,
                                                     const std::vector<CouplingTerm<T>>& terms,
                                                     int64_t output_width, bool has_unit_source) {
  return std::make_shared<codegen::ConvolutionRoutines>(paths, terms, output_width,
                                                        has_unit_source);
}

template std::shared_ptr<const Routines> convolution_routines(
    const std::vector<ConvolutionPath>&, const std::vector<CouplingTerm<float>>&, int64_t, bool);
template std::shared_ptr<const Routines> convolution_routines(
    const std::vector<ConvolutionPath>&, const std::vector<CouplingTerm<double>>&, int64_t, bool);

}  // namespace torchmlip
