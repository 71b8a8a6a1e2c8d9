// torchmlip::two_layers: a whole frozen network and its gradient, tile by tile, without autograd.
// python/torchmlip/ops/two_layers.py describes its arguments.
#include <torch/library.h>

#include <array>
#include <atomic>
#include <cmath>

#include "ops/exchange.h"
#include "ops/frozen_layer.h"
#include "ops/instruction_set.h"
#include "ops/threads.h"
#include "ops/workspace.h"

namespace torchmlip {
namespace {

template <class T>
class TwoLayers {
 public:
  TwoLayers(OperandReader& in, const Kernels<T>& kernels, const Graph& graph,
            const at::Tensor& vectors, const T* scales, const T* energy_shares, double cutoff)
      : graph_(graph),
        first_(in, kernels, graph, records_of<T>(vectors), cutoff),
        to_source_(in, kernels),
        first_readout_(in, kernels),
        second_(in, kernels, graph, records_of<T>(vectors), cutoff),
        second_readout_(in, kernels),
        hidden_(first_readout_.output_numbers()),
        output_weights_(in.check.real(in.next(), "output weights", {2, hidden_})),
        first_sources_(in.check.real(in.next(), "sources", {-1, first_.source_numbers()})),
        scales_(scales),
        energy_shares_(energy_shares),
        shares_(at::kCPU, graph.owned, graph.first_edges()),
        energies_(at::empty({graph.owned}, vectors.options())),
        grad_vectors_(at::empty(vectors.sizes(), vectors.options())),
        grad_scales_(at::empty({scales ? graph.owned : 0, 2}, vectors.options())) {
    first_readout_.widen_input(first_.output_numbers());
    TORCH_CHECK(in.is_done() && to_source_.input_numbers() == first_.output_numbers() &&
                    to_source_.output_numbers() == second_.source_numbers() &&
                    second_readout_.input_numbers() == second_.output_numbers() &&
                    second_readout_.output_numbers() == hidden_ &&
                    (first_sources_.size(0) == 1 || first_sources_.size(0) == in.elements),
                "the layers do not fit each other");
    take_memory();
  }

  std::tuple<at::Tensor, at::Tensor, at::Tensor> run() {
    Exchange* exchange = current_exchange();
    TORCH_CHECK(exchange || graph_.owned == graph_.atoms,
                "the graph has ghosts, but no engine is there to fill them");
    const auto rows = [&](T* data) {
      return Rows{data, second_.source_numbers(), source_stride_, std::is_same_v<T, double>};
    };
    shares_.run(0, [&](int64_t share, const Launch& range) { start_share(range, spaces_[share]); });
    for_any_tiles(&TwoLayers::first_forward);
    if (exchange) exchange->fill_ghosts(rows(sources_));
    for_own_tiles(&TwoLayers::second_forward_and_backward);
    sum_source_gradients(spaces_, graph_.atoms * source_stride_);
    if (exchange) exchange->sum_into_owners(rows(spaces_[0].grad_sources));
    for_any_tiles(&TwoLayers::first_backward);
    return {energies_, grad_vectors_, grad_scales_};
  }

 private:
  // What one thread writes to. All but `grad_sources` hold one tile.
  struct Space {
    T *grad_sources, *densities, *grad_densities, *factors, *products, *sources;
    void* scratch;
  };
  // `place` is the tile's first position in `order_`.
  using TilePass = void (TwoLayers::*)(const Tile&, int64_t place, const Space&);

  void take_memory() {
    Workspace& memory = Workspace::rewound();
    const auto for_tile = [&](int64_t (FrozenLayer<T>::*numbers)() const) {
      return memory.take<T>(kTileAtoms * std::max((first_.*numbers)(), (second_.*numbers)()));
    };
    using Layer = FrozenLayer<T>;
    source_stride_ = spread_stride<T>(second_.source_numbers());
    const int64_t source_numbers = graph_.atoms * source_stride_;
    set_first_source(memory);
    sources_ = memory.take<T>(source_numbers);
    second_.set_source(sources_, source_stride_);
    first_densities_ = memory.take<T>(graph_.owned * first_.density_numbers());
    first_slopes_ =
        memory.take<T>(first_.has_one_output() ? graph_.owned * first_.factor_numbers() : 0);
    hidden_values_ = memory.take<T>(graph_.owned * hidden_);
    order_ = memory.take<int64_t>(graph_.owned);
    ordered_species_ = memory.take<int64_t>(graph_.owned);
    for (int64_t share = 0; share < shares_.count(); ++share) {
      spaces_.push_back(
          {memory.take<T>(source_numbers), for_tile(&Layer::density_numbers),
           for_tile(&Layer::density_numbers), for_tile(&Layer::factor_numbers),
           for_tile(&Layer::output_numbers), for_tile(&Layer::source_numbers),
           memory.take<char>(std::max(first_.scratch_bytes(), second_.scratch_bytes()))});
    }
  }

  void set_first_source(Workspace& memory) {
    const T* by_element = records_of<T>(first_sources_);
    if (first_sources_.size(0) == 1) return first_.set_source(by_element, 0);
    const int64_t numbers = first_.source_numbers();
    const int64_t* species = records_of<int64_t>(graph_.species);
    T* by_atom = memory.take<T>(graph_.atoms * numbers);
    for (int64_t atom = 0; atom < graph_.atoms; ++atom) {
      std::copy_n(by_element + species[atom] * numbers, numbers, by_atom + atom * numbers);
    }
    first_.set_source(by_atom, numbers);
  }

  void run_tile(TilePass pass, int64_t place, int64_t end, const Space& space) {
    std::array<int64_t, kTileAtoms> rows;
    std::iota(rows.begin(), rows.end(), 0);
    const Tile tile{std::min(kTileAtoms, end - place), order_ + place, ordered_species_ + place,
                    rows.data(), space.scratch};
    (this->*pass)(tile, place, space);
  }

  // Each thread takes its own share, so that what it sums is the same in every run.
  void for_own_tiles(TilePass pass) {
    shares_.run(0, [&](int64_t share, const Launch& range) {
      for (int64_t place = range.begin; place < range.end; place += kTileAtoms) {
        run_tile(pass, place, range.end, spaces_[share]);
      }
    });
  }

  // For a pass without shared sums: a thread that is done helps the others.
  void for_any_tiles(TilePass pass) {
    std::vector<std::atomic<int64_t>> taken(spaces_.size());
    shares_.run(0, [&](int64_t share, const Launch&) {
      for (size_t turn = 0; turn < spaces_.size(); ++turn) {
        const size_t other = (share + turn) % spaces_.size();
        const int64_t begin = shares_.begin(other), end = shares_.end(other);
        for (int64_t place; (place = begin + taken[other].fetch_add(kTileAtoms)) < end;) {
          run_tile(pass, place, end, spaces_[share]);
        }
      }
    });
  }

  void start_share(const Launch& range, const Space& space) {
    const int64_t* species = records_of<int64_t>(graph_.species);
    int64_t place = range.begin;
    for (const int64_t index : order_by_element(species + range.begin, range.end - range.begin)) {
      order_[place] = range.begin + index;
      ordered_species_[place++] = species[range.begin + index];
    }
    const int64_t* edges = graph_.first_edges();
    std::fill(grad_vectors() + 3 * edges[range.begin], grad_vectors() + 3 * edges[range.end], T(0));
    std::fill_n(space.grad_sources, graph_.atoms * source_stride_, T(0));
  }

  void first_forward(const Tile& tile, int64_t place, const Space& space) {
    T* densities = first_densities_ + place * first_.density_numbers();
    first_.convolve(tile, densities);
    scale(tile, 0, densities, first_.density_numbers());
    const T* factors = first_.factors(tile, densities, space.factors);
    first_.multiply(tile, factors, space.products,
                    first_.has_one_output() ? first_slopes(place) : nullptr);
    first_readout_.forward(tile, space.products, hidden_values_ + place * hidden_);
    to_source_.forward(tile, space.products, space.sources);
    const int64_t numbers = second_.source_numbers();
    for (int64_t row = 0; row < tile.count; ++row) {
      std::copy_n(space.sources + row * numbers, numbers,
                  sources_ + tile.atoms[row] * source_stride_);
    }
  }

  // An atom's energy needs nothing more from others, so its gradient follows while all is in cache.
  void second_forward_and_backward(const Tile& tile, int64_t place, const Space& space) {
    T* hidden = hidden_values_ + place * hidden_;
    second_.convolve(tile, space.densities);
    scale(tile, 1, space.densities, second_.density_numbers());
    const T* factors = second_.factors(tile, space.densities, space.factors);
    second_.multiply(tile, factors, space.products, space.factors);
    second_readout_.forward(tile, space.products, hidden, true);
    read_out(tile, hidden);
    second_readout_.backward(tile, hidden, space.products);
    if (second_.has_one_output()) {
      second_.apply_seeds(tile, space.products, space.factors);
    } else {
      second_.multiply_backward(tile, factors, space.products, space.factors);
    }
    T* grad_densities = second_.factors_backward(tile, space.factors, space.grad_densities);
    scale_backward(tile, 1, space.densities, grad_densities, second_.density_numbers());
    second_.convolve_backward(tile, grad_densities, space.grad_sources, grad_vectors());
  }

  void first_backward(const Tile& tile, int64_t place, const Space& space) {
    const int64_t numbers = second_.source_numbers();
    for (int64_t row = 0; row < tile.count; ++row) {
      std::copy_n(spaces_[0].grad_sources + tile.atoms[row] * source_stride_, numbers,
                  space.sources + row * numbers);
    }
    to_source_.backward(tile, space.sources, space.products);
    first_readout_.backward(tile, hidden_values_ + place * hidden_, space.products, true);
    const T* densities = first_densities_ + place * first_.density_numbers();
    T* grad_factors = first_.has_one_output() ? first_slopes(place) : space.factors;
    if (first_.has_one_output()) {
      first_.apply_seeds(tile, space.products, grad_factors);
    } else {
      const T* factors = first_.factors(tile, densities, space.factors);
      first_.multiply_backward(tile, factors, space.products, grad_factors);
    }
    T* grad_densities = first_.factors_backward(tile, grad_factors, space.grad_densities);
    scale_backward(tile, 0, densities, grad_densities, first_.density_numbers());
    first_.convolve_backward(tile, grad_densities, nullptr, grad_vectors());
  }

  // Writes the energies, and replaces the hidden values by the gradients with respect to them.
  void read_out(const Tile& tile, T* hidden) const {
    const T *gated = records_of<T>(output_weights_), *linear = gated + hidden_;
    for (int64_t row = 0; row < tile.count; ++row, hidden += hidden_) {
      const T share = energy_shares_ ? energy_shares_[tile.atoms[row]] : 1;
      T energy = 0;
      for (int64_t h = 0; h < hidden_; ++h) {
        const T x = hidden[h];
        const T sigmoid = gated[h] == 0 ? 0 : 1 / (1 + std::exp(-x));
        energy += x * (gated[h] * sigmoid + linear[h]);
        hidden[h] = share * (gated[h] * sigmoid * (1 + x * (1 - sigmoid)) + linear[h]);
      }
      energies_.mutable_data_ptr<T>()[tile.atoms[row]] = energy;
    }
  }

  void scale(const Tile& tile, int layer, T* rows, int64_t numbers) const {
    for (int64_t row = 0; scales_ && row < tile.count; ++row, rows += numbers) {
      const T factor = scales_[2 * tile.atoms[row] + layer];
#pragma omp simd
      for (int64_t i = 0; i < numbers; ++i) rows[i] *= factor;
    }
  }

  void scale_backward(const Tile& tile, int layer, const T* scaled, T* gradient,
                      int64_t numbers) const {
    for (int64_t row = 0; scales_ && row < tile.count; ++row) {
      T sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int64_t i = row * numbers; i < (row + 1) * numbers; ++i) sum += scaled[i] * gradient[i];
      const int64_t index = 2 * tile.atoms[row] + layer;
      grad_scales_.mutable_data_ptr<T>()[index] = sum / scales_[index];
    }
    scale(tile, layer, gradient, numbers);
  }

  T* first_slopes(int64_t place) const { return first_slopes_ + place * first_.factor_numbers(); }
  T* grad_vectors() const { return grad_vectors_.mutable_data_ptr<T>(); }

  const Graph& graph_;
  // In the order of their operands.
  FrozenLayer<T> first_;
  FrozenMap<T> to_source_;
  FrozenMap<T> first_readout_;
  FrozenLayer<T> second_;
  FrozenMap<T> second_readout_;
  const int64_t hidden_;
  const at::Tensor output_weights_;
  const at::Tensor first_sources_;

  const T* const scales_;         // [owned, 2], or null
  const T* const energy_shares_;  // [owned], or null
  const ThreadRanges shares_;
  const at::Tensor energies_, grad_vectors_, grad_scales_;
  std::vector<Space> spaces_;
  int64_t source_stride_;
  T* sources_;  // [atoms, ...], of the second layer
  // By place:
  int64_t *order_, *ordered_species_;
  T *first_densities_, *first_slopes_, *hidden_values_;
};

std::tuple<at::Tensor, at::Tensor, at::Tensor> two_layers(
    const at::Tensor& vectors, const at::Tensor& offsets, const at::Tensor& neighbors,
    const at::Tensor& species, const std::optional<at::Tensor>& scales,
    const std::optional<at::Tensor>& energy_shares, at::TensorList operands, int64_t elements,
    double cutoff) {
  TORCH_CHECK(vectors.is_cpu(), "the fused layers run on the CPU");
  return with_precision(vectors, [&]<class T>(T) {
    const Checker check(vectors);
    const at::Tensor edges = check.real(vectors, "vectors", {-1, 3});
    const Graph graph(check, offsets, neighbors, species, edges.size(0), elements);
    const auto factors = check.optional_real(scales, "scales", {graph.owned, 2});
    const auto ranges = check.optional_real(energy_shares, "energy ranges", {graph.owned});
    OperandReader in(check, operands, elements);
    return TwoLayers<T>(in, kernel_set(at::kCPU).of<T>(), graph, edges, records_or_null<T>(factors),
                        records_or_null<T>(ranges), cutoff)
        .run();
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  // It exchanges rows, so TorchScript must leave each call in place.
  library.def(
      torch::schema(
          "two_layers(Tensor vectors, Tensor offsets, Tensor neighbors, "
          "Tensor species, Tensor? scales, Tensor? energy_shares, Tensor[] operands, int elements, "
          "float cutoff) -> (Tensor, Tensor, Tensor)",
          c10::AliasAnalysisKind::CONSERVATIVE),
      two_layers);
}

}  // namespace torchmlip
