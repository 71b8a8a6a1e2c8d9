// torchmlip::message_passing: a whole frozen LEIGNN and its gradient, without autograd, for one
// structure. python/torchmlip/ops/message_passing.py describes its arguments.
#include <torch/library.h>

#include <deque>
#include <optional>

#include "ops/atom_steps.h"
#include "ops/convolution.h"
#include "ops/exchange.h"
#include "ops/instruction_set.h"
#include "ops/threads.h"
#include "ops/workspace.h"

namespace torchmlip {
namespace {

struct Settings {
  int64_t layers;
  bool has_node, is_painn, is_direct;
  double epsilon, cutoff;
};

// A step, and where it keeps what its backward pass needs.
template <class T, template <class> class Step>
struct Saving : Step<T> {
  using Step<T>::Step;
  T* saved = nullptr;
};

template <class T>
struct Layer {
  Layer(OperandReader& in, const Kernels<T>& kernels, const Graph& graph, const Settings& settings,
        int64_t index, int64_t channels)
      : message(ConvolutionPlan<T>::of_message(graph, index == 0 ? 2 : 5, channels)) {
    if (index > 0 && settings.has_node) distribute.emplace(in, kernels, channels);
    if (index > 0) gates.emplace(in, kernels, channels);
    const at::Tensor blocks = in.next();
    const int64_t rows = blocks.size(1);  // of one table, as all elements share it
    message.use_tables(in.check, in.next(), in.elements, rows, rows - kSplineTaps + 1,
                       settings.cutoff);
    tables = message.checked_weights(in.check, blocks);
    message.job.weights.value = records_of<T>(tables);
    update.emplace(in, kernels, channels, settings.is_painn, T(settings.epsilon));
    if (index + 1 < settings.layers && settings.has_node) aggregate.emplace(in, kernels, channels);
  }

  std::optional<Saving<T, Blend>> distribute;
  std::optional<Saving<T, Gates>> gates;
  ConvolutionPlan<T> message;
  at::Tensor tables;
  T* sources = nullptr;  // [atoms, message.job.source_stride]
  std::optional<Saving<T, Update>> update;
  std::optional<Saving<T, Blend>> aggregate;
};

// The backward pass overwrites the atoms' and the global node's states with the gradients with
// respect to them.
template <class T>
class MessagePassing {
 public:
  MessagePassing(OperandReader& in, const Graph& graph, const at::Tensor& vectors,
                 const T* energy_shares, const Settings& settings)
      : graph_(graph),
        energy_shares_(energy_shares),
        is_direct_(settings.is_direct),
        first_scalars_(in.check.real(in.next(), "first scalars", {in.elements, -1})),
        n_(first_scalars_.size(1)),
        first_sources_(in.check.real(in.next(), "first sources", {in.elements, 2 * n_})),
        first_node_(in.check.real(in.next(), "global node", {n_})),
        energy_head_(in, kernels_, n_),
        shares_(at::kCPU, graph.owned, graph.first_edges()),
        energies_(at::empty({graph.owned}, vectors.options())),
        response_(at::empty({is_direct_ ? graph.owned : vectors.size(0), 3}, vectors.options())) {
    if (is_direct_) force_head_.emplace(in, kernels_, n_, 3);
    for (int64_t index = 0; index < settings.layers; ++index) {
      layers_.emplace_back(in, kernels_, graph, settings, index, n_);
      layers_.back().message.job.vectors.value = records_of<T>(vectors);
    }
    TORCH_CHECK(in.is_done() && !layers_.empty() && energy_head_.outputs() == kChannelBlock &&
                    (!force_head_ || force_head_->outputs() == kChannelBlock),
                "the layers do not fit each other");
    TORCH_CHECK(exchange_ || graph.owned == graph.atoms,
                "the graph has ghosts, but no engine is there to fill them");
    take_memory();
  }

  std::tuple<at::Tensor, at::Tensor> run() {
    start();
    const int64_t last = static_cast<int64_t>(layers_.size()) - 1;
    for (int64_t index = 0; index <= last; ++index) {
      const Layer<T>& layer = layers_[index];
      if (layer.gates) send(layer);
      for_tiles([&](const Tile& tile) {
        receive(layer, tile);
        if (index < last) return;
        read_out(tile);
        if (!is_direct_) receive_backward(layer, tile);  // while all is in cache
      });
      if (layer.aggregate) aggregate(layer);
    }
    std::fill_n(node_, 4 * n_, T(0));
    for (int64_t index = last; index > 0 && !is_direct_; --index) {
      send_backward(layers_[index]);
      const Layer<T>& below = layers_[index - 1];
      if (below.aggregate) aggregate_backward(below);
      for_tiles([&](const Tile& tile) { receive_backward(below, tile); });
    }
    return {energies_, response_};
  }

 private:
  // What one thread writes to.
  struct Space {
    T *grad_sources, *scratch;
    double* sums;  // over its atoms: scalars, vectors, and one more for their count
  };
  struct Tile {
    int64_t first, atoms;
    State<T> state;
    const Space& space;

    Arrays<T> scratch() const { return {space.scratch, atoms}; }
    Launch launch() const { return {0, atoms, nullptr, nullptr}; }
  };

  void take_memory() {
    Workspace& memory = Workspace::rewound();
    stride_ = spread_stride<T>(5 * n_);
    state_ = {memory.take<T>(graph_.owned * n_), memory.take<T>(graph_.owned * 3 * n_)};
    node_ = memory.take<T>(4 * n_);
    means_ = memory.take<T>(4 * n_);
    const auto make_room = [&](auto& step, int64_t atoms) {
      if (step) step->saved = memory.take<T>(atoms * step->saved_numbers());
    };
    for (Layer<T>& layer : layers_) {
      Convolution<T>& job = layer.message.job;
      if (layer.gates) job.source_stride = stride_;
      job.source.value = layer.sources = memory.take<T>(graph_.atoms * job.source_stride);
      const int64_t kept = is_direct_ ? shares_.count() * kDenseAtoms : graph_.owned;
      make_room(layer.distribute, kept);
      make_room(layer.gates, kept);
      make_room(layer.update, kept);
      make_room(layer.aggregate, 1);
    }
    for (int64_t share = 0; share < shares_.count(); ++share) {
      spaces_.push_back({memory.take<T>(is_direct_ ? 0 : graph_.atoms * stride_),
                         memory.take<T>(kDenseAtoms * kScratchRows * n_),
                         memory.take<double>(4 * n_ + 1)});
    }
  }

  // Without a backward pass, each thread overwrites one tile's worth.
  template <class Step>
  Arrays<T> saved(const Step& step, const Tile& tile) const {
    const int64_t row = is_direct_ ? (&tile.space - spaces_.data()) * kDenseAtoms : tile.first;
    return {step->saved + row * step->saved_numbers(), tile.atoms};
  }

  // Each thread takes its own share, so that what it sums is the same in every run.
  template <class Work>
  void for_tiles(const Work& work) const {
    shares_.run(0, [&](int64_t share, const Launch& range) {
      std::fill_n(spaces_[share].sums, 4 * n_ + 1, 0.0);
      for (int64_t first = range.begin; first < range.end; first += kDenseAtoms) {
        const State<T> state{state_.scalars + first * n_, state_.vectors + first * 3 * n_};
        work(Tile{first, std::min(kDenseAtoms, range.end - first), state, spaces_[share]});
      }
    });
  }

  // Of the last pass, over threads and ranks.
  const double* total_sums() const {
    double* total = spaces_[0].sums;
    for (size_t share = 1; share < spaces_.size(); ++share) {
      for_lanes(4 * n_, [=, this](int64_t i) { total[i] += spaces_[share].sums[i]; });
    }
    total[4 * n_] = double(graph_.owned);
    if (exchange_) exchange_->sum_over_ranks(total, 4 * n_ + 1);
    return total;
  }

  Rows rows(T* data) const { return {data, 5 * n_, stride_, std::is_same_v<T, double>}; }

  void start() {
    const int64_t* species = records_of<int64_t>(graph_.species);
    for (int64_t atom = 0; atom < graph_.atoms; ++atom) {
      std::copy_n(records_of<T>(first_sources_) + species[atom] * 2 * n_, 2 * n_,
                  layers_[0].sources + atom * 2 * n_);
    }
    std::fill_n(std::copy_n(records_of<T>(first_node_), n_, node_), 3 * n_, T(0));
    std::fill_n(means_, 4 * n_, T(0));
    shares_.run(0, [&](int64_t share, const Launch& range) {
      for (int64_t atom = range.begin; atom < range.end; ++atom) {
        std::copy_n(records_of<T>(first_scalars_) + species[atom] * n_, n_,
                    state_.scalars + atom * n_);
      }
      std::fill(state_.vectors + range.begin * 3 * n_, state_.vectors + range.end * 3 * n_, T(0));
      if (is_direct_) return;
      const int64_t* edges = graph_.first_edges();
      std::fill(response() + 3 * edges[range.begin], response() + 3 * edges[range.end], T(0));
      clear_source_gradients(share);
    });
  }

  void clear_source_gradients(int64_t share) const {
    if (layers_.size() > 1) std::fill_n(spaces_[share].grad_sources, graph_.atoms * stride_, T(0));
  }

  void send(const Layer<T>& layer) const {
    for_tiles([&](const Tile& tile) {
      if (const auto& step = layer.distribute) {
        step->forward(tile.state, node_, saved(step, tile), tile.scratch());
      }
      layer.gates->forward(tile.state, layer.sources + tile.first * stride_, stride_,
                           saved(layer.gates, tile), tile.scratch());
    });
    if (exchange_) exchange_->fill_ghosts(rows(layer.sources));
  }

  void send_backward(const Layer<T>& layer) const {
    T* grad_sources = spaces_[0].grad_sources;
    sum_source_gradients(spaces_, graph_.atoms * stride_);
    if (exchange_) exchange_->sum_into_owners(rows(grad_sources));
    for_tiles([&](const Tile& tile) {
      layer.gates->backward(tile.state, grad_sources + tile.first * stride_, stride_,
                            saved(layer.gates, tile), tile.scratch());
      if (const auto& step = layer.distribute) {
        step->backward(tile.state, tile.space.sums, saved(step, tile), tile.scratch());
      }
    });
    if (&layer == &layers_[1]) return;  // the first layer's sources are constants
    shares_.run(0, [&](int64_t share, const Launch&) { clear_source_gradients(share); });
  }

  Convolution<T> message_job(const Layer<T>& layer, const Tile& tile, int64_t* centers) const {
    Convolution<T> job = layer.message.job;
    std::iota(centers, centers + tile.atoms, tile.first);
    job.centers = centers;
    return job;
  }

  void receive(const Layer<T>& layer, const Tile& tile) const {
    const int64_t n = n_;
    int64_t centers[kDenseAtoms];
    T* messages = tile.space.scratch;
    kernels_.plain.message.forward(message_job(layer, tile, centers), tile.launch(), messages);
    for (int64_t a = 0; a < tile.atoms; ++a, messages += 4 * n) {
      T *scalars = tile.state.scalars + a * n, *vectors = tile.state.vectors + 3 * a * n;
      for_lanes(n, [=](int64_t c) { scalars[c] = (scalars[c] + messages[c]) * T(M_SQRT1_2); });
      for_lanes(3 * n, [=](int64_t i) { vectors[i] += messages[n + i]; });
    }
    layer.update->forward(tile.state, saved(layer.update, tile), tile.scratch());
    double* sums = tile.space.sums;
    for (int64_t a = 0; layer.aggregate && a < tile.atoms; ++a) {
      const T *scalars = tile.state.scalars + a * n, *vectors = tile.state.vectors + 3 * a * n;
      for_lanes(n, [=](int64_t c) { sums[c] += scalars[c]; });
      for_lanes(3 * n, [=](int64_t i) { sums[n + i] += vectors[i]; });
    }
  }

  void receive_backward(const Layer<T>& layer, const Tile& tile) const {
    const int64_t n = n_;
    const T* grad_means = means_;
    for (int64_t a = 0; layer.aggregate && a < tile.atoms; ++a) {
      T *scalars = tile.state.scalars + a * n, *vectors = tile.state.vectors + 3 * a * n;
      for_lanes(n, [=](int64_t c) { scalars[c] += grad_means[c]; });
      for_lanes(3 * n, [=](int64_t i) { vectors[i] += grad_means[n + i]; });
    }
    layer.update->backward(tile.state, saved(layer.update, tile), tile.scratch());
    for (int64_t a = 0; a < tile.atoms; ++a) {
      T *scalars = tile.state.scalars + a * n, *grad_outputs = tile.space.scratch + 4 * a * n;
      for_lanes(n, [=](int64_t c) { grad_outputs[c] = scalars[c] *= T(M_SQRT1_2); });
      std::copy_n(tile.state.vectors + 3 * a * n, 3 * n, grad_outputs + n);
    }
    int64_t centers[kDenseAtoms];
    kernels_.plain.message.backward(
        message_job(layer, tile, centers), tile.launch(), tile.space.scratch,
        {layer.gates ? tile.space.grad_sources : nullptr, response(), nullptr});
  }

  void aggregate(const Layer<T>& layer) const {
    const double* sums = total_sums();
    for (int64_t i = 0; i < 4 * n_; ++i) means_[i] = T(sums[i] / std::max(sums[4 * n_], 1.0));
    layer.aggregate->forward({node_, node_ + n_}, means_, {layer.aggregate->saved, 1},
                             {spaces_[0].scratch, 1});
  }

  // Every rank's atoms have used the node, so its gradient is a sum over ranks too. Leaves the
  // gradient with respect to each atom's share of the means in `means_`.
  void aggregate_backward(const Layer<T>& layer) const {
    const double* sums = total_sums();
    for (int64_t i = 0; i < 4 * n_; ++i) node_[i] += T(sums[i]);
    std::vector<double> grad_means(4 * n_);
    layer.aggregate->backward({node_, node_ + n_}, grad_means.data(), {layer.aggregate->saved, 1},
                              {spaces_[0].scratch, 1});
    for (int64_t i = 0; i < 4 * n_; ++i) means_[i] = T(grad_means[i] / std::max(sums[4 * n_], 1.0));
  }

  // Each head's one output is the first of a block. Starts the backward pass, if there is one.
  void read_out(const Tile& tile) const {
    Arrays<T> scratch = tile.scratch();
    T *outputs = scratch.take(3 * kChannelBlock), *slopes = scratch.take(energy_head_.hidden());
    energy_head_.forward(tile.state.scalars, outputs, slopes, scratch);
    T* energies = energies_.mutable_data_ptr<T>() + tile.first;
    for (int64_t a = 0; a < tile.atoms; ++a) energies[a] = outputs[a * kChannelBlock];
    if (force_head_) {
      force_head_->forward(tile.atoms, tile.state.vectors, outputs);
      T* forces = response() + 3 * tile.first;
      for (int64_t i = 0; i < 3 * tile.atoms; ++i) forces[i] = outputs[i * kChannelBlock];
      return;
    }
    std::fill_n(outputs, tile.atoms * kChannelBlock, T(0));
    for (int64_t a = 0; a < tile.atoms; ++a) {
      outputs[a * kChannelBlock] = energy_shares_ ? energy_shares_[tile.first + a] : 1;
    }
    energy_head_.backward(outputs, tile.state.scalars, slopes, scratch);
    std::fill_n(tile.state.vectors, tile.atoms * 3 * n_, T(0));
  }

  T* response() const { return response_.mutable_data_ptr<T>(); }

  const Kernels<T>& kernels_ = kernel_set(at::kCPU).of<T>();
  Exchange* const exchange_ = current_exchange();
  const Graph& graph_;
  const T* const energy_shares_;  // [owned], or null
  const bool is_direct_;
  // In the order of their operands.
  const at::Tensor first_scalars_;
  const int64_t n_;  // channels
  const at::Tensor first_sources_, first_node_;
  const TwoMaps<T> energy_head_;
  std::optional<Dense<T>> force_head_;
  std::deque<Layer<T>> layers_;

  const ThreadRanges shares_;
  const at::Tensor energies_, response_;  // the latter is the direct forces or the edge gradients
  std::vector<Space> spaces_;
  int64_t stride_;  // of exchanged rows
  State<T> state_;
  T *node_, *means_;  // scalars, then vectors
};

std::tuple<at::Tensor, at::Tensor> message_passing(
    const at::Tensor& vectors, const at::Tensor& offsets, const at::Tensor& neighbors,
    const at::Tensor& species, const std::optional<at::Tensor>& energy_shares,
    at::TensorList operands, int64_t layers, bool has_node, bool is_painn, bool is_direct,
    double epsilon, double cutoff) {
  TORCH_CHECK(vectors.is_cpu(), "the fused layers run on the CPU");
  TORCH_CHECK(!operands.empty(), "the network lacks an operand");
  return with_precision(vectors, [&]<class T>(T) {
    const Checker check(vectors);
    const at::Tensor edges = check.real(vectors, "vectors", {-1, 3});
    OperandReader in(check, operands, operands[0].size(0));
    const Graph graph(check, offsets, neighbors, species, edges.size(0), in.elements);
    const Settings settings{layers, has_node, is_painn, is_direct, epsilon, cutoff};
    const auto ranges = check.optional_real(energy_shares, "energy ranges", {graph.owned});
    return MessagePassing<T>(in, graph, edges, records_or_null<T>(ranges), settings).run();
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  // It exchanges rows, so TorchScript must leave each call in place.
  library.def(
      torch::schema(
          "message_passing(Tensor vectors, Tensor offsets, Tensor neighbors, "
          "Tensor species, Tensor? energy_shares, Tensor[] operands, int layers, bool has_node, "
          "bool is_painn, bool is_direct, float epsilon, float cutoff) -> "
          "(Tensor, Tensor)",
          c10::AliasAnalysisKind::CONSERVATIVE),
      message_passing);
}

}  // namespace torchmlip
