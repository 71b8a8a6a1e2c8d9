// The steps that sum over an atom's edges: kernels/arguments.h has the convolution's formula, and
// kernels/message.h the message's.
#pragma once

#include <optional>

#include "engine/array_math.h"
#include "engine/assembly.h"
#include "engine/codegen/routines.h"
#include "engine/kernel_jobs.h"
#include "engine/radial.h"

namespace torchmlip {

// A step's weights: tables, or factors where tables for all pairs would be slower than those.
template <class T>
struct RadialWeights {
  static constexpr int64_t kMostTableNumbers = 1 << 22;

  RadialWeights(Assembly<T>& assembly, const Json& fields, int64_t paths) {
    const int64_t elements = assembly.element_count;
    const bool is_factored = fields.has("pair_values");
    const Array& splines = assembly.array(
        fields, "tables", {is_factored ? 1 : kAny, kAny, is_factored ? kAny : paths, kAny});
    require(!is_factored || paths != kAny, "a message takes no 'pair_values'");
    require(splines.shape[1] > kSplineTaps, "the tables have too few rows");
    if (is_factored) {
      factors.emplace(
          splines,
          assembly.array(fields, "pair_values", {elements, elements, kAny, splines.shape[3]}),
          fields["shared_functions"].integer(0, kMostSharedFunctions),
          fields.has("feature_of_path") ? fields["feature_of_path"].integers(0, kMostWidth)
                                        : Shape(),
          paths);
      tables.pair_tables.resize(elements * elements);
      if (elements > 1 && factors->table_numbers() > kMostTableNumbers) return;
      tables = factors->tables();
      factors.reset();
      return;
    }
    const int64_t count = splines.shape[0];
    require(count == 1 || fields.has("pair_tables"), "several tables need 'pair_tables'");
    tables.pair_tables =
        fields.has("pair_tables")
            ? assembly.array(fields, "pair_tables", {elements, elements}).indices(0, count - 1)
            : Shape(elements * elements);
    tables.coefficients = assembly.take_out(fields, "tables");
  }

  const Array& splines() const { return factors ? factors->functions : tables.coefficients; }

  RadialTables tables;
  std::optional<RadialFactors> factors;
};

// The neighbours' features are the buffer `source`, or else `by_element` [elements or 1,
// components, channels], or else ones. With `components`, they are only so many of the buffer's,
// from its number `first` on. Without `fields["paths"]` it is a message.
template <class T>
class ConvolutionStep final : public Step<T> {
 public:
  ConvolutionStep(Assembly<T>& assembly, const Json& fields, const RadialWeights<T>& weights,
                  const Array& by_element, const std::string& output)
      : is_message_(fields["type"].text() == "message") {
    job_.channels = padded(weights.splines().shape[3]);
    job_.element_count = assembly.element_count;
    job_.cutoff = T(assembly.plan["cutoff"].positive());
    const int64_t components = fields.has("source")
                                   ? read_source(assembly, fields)
                                   : take_sources(assembly, by_element, weights.splines().shape[3]);
    if (is_message_) {
      describe_message(components, job_);
      require(job_.path_count == weights.splines().shape[2], "the tables do not fit the source");
    } else {
      index_paths(assembly, fields, components, !fields.has("source") && by_element.values.empty());
    }
    take_weights(assembly, weights);
    if (fields.has("joint")) {
      require(!weights.factors, "'pair_values' take no joint");
      set_joint(fields["joint"]["length"].positive(),
                fields["joint"]["intervals_before"].integer(1, kMostWidth), job_);
    }
    assembly.write(*this, output, RowsFor::kOwned, job_.output_width * job_.channels);
    this->signature.reads_edges = true;
    this->signature.is_repeatable = !fields.has("source");
  }

  void start(System<T>& system) override { factors_.most_edges = system.most_edges; }

  int64_t scratch_bytes(const System<T>& system, int64_t atoms) const override {
    return factors_.values ? system.step_kernels.factored_scratch_bytes(job_, factors_, atoms)
                           : system.kernels.convolution_scratch_bytes(job_, atoms);
  }

  void forward(const Tile<T>& tile) const override {
    if (factors_.values) {
      tile.system.step_kernels.factored_forward(job_for(tile), factors_, tile.launch,
                                                this->output(tile));
    } else {
      passes(tile).forward(job_for(tile), tile.launch, this->output(tile));
    }
  }

  void backward(const Tile<T>& tile) const override {
    T* const grad_source = job_.source.value ? nullptr : this->grad_input(tile);
    const ConvolutionGradients<T> gradients{grad_source ? grad_source + source_first_ : nullptr,
                                            tile.system.edges.grad_vectors, nullptr};
    if (factors_.values) {
      tile.system.step_kernels.factored_backward(job_for(tile), factors_, tile.launch,
                                                 this->grad_output(tile), gradients);
    } else {
      passes(tile).backward(job_for(tile), tile.launch, this->grad_output(tile), gradients);
    }
  }

 private:
  // These two return the source's components.
  int64_t read_source(Assembly<T>& assembly, const Json& fields) {
    const std::string& name = fields["source"].text();
    const int64_t width = assembly.read(*this, name, RowsFor::kAll).width;
    const bool is_part = fields.has("components");
    const int64_t components =
        is_part ? fields["components"].integer(1, kMostWidth) : width / job_.channels;
    const int64_t rest = width - components * job_.channels;
    if (is_part) source_first_ = fields["first"].integer(0, kMostWidth);
    require(is_part ? source_first_ <= rest && source_first_ % kChannelBlock == 0 : rest == 0,
            "the tables do not fit '", name, "'");
    this->signature.inputs[0].is_partial = true;
    this->signature.saved = {this->signature.inputs[0].buffer};
    job_.source_stride = halo_stride<T>(width);
    return components;
  }

  int64_t take_sources(Assembly<T>& assembly, Array rows, int64_t channels) {
    if (rows.values.empty()) rows = Array({1, 1, channels}), rows.values.assign(channels, 1);
    job_.source.value = assembly.upload_rows(rows.shaped({kAny, kAny, channels}));
    job_.source_stride = rows.shape[0] > 1 ? rows.shape[1] * job_.channels : 0;
    job_.source_by_element = true;
    return rows.shape[1];
  }

  void index_paths(Assembly<T>& assembly, const Json& fields, int64_t components,
                   bool has_unit_source) {
    const std::vector<int64_t> rows =
        assembly.array(fields, "paths", {kAny, 6}).indices(0, 1 << 12);
    const int64_t paths = std::ssize(rows) / 6;
    const Array& coupling = assembly.array(fields, "coupling", {paths, kAny, kAny, kAny});
    ConvolutionTables<T> tables;
    int64_t components_read = 0;
    for (int64_t p = 0; p < paths; ++p) {
      tables.add_path(&rows[6 * p], &coupling.values[p * (coupling.values.size() / paths)],
                      &coupling.shape[1], components, job_);
      components_read = std::max(components_read, rows[6 * p] + rows[6 * p + 1]);
    }
    require(components_read == components, "the paths leave a part of the source unread");
    job_.paths = assembly.upload(tables.paths);
    job_.terms = assembly.upload(tables.terms);
    routines_ =
        convolution_routines(tables.paths, tables.terms, job_.output_width, has_unit_source);
    job_.routines = routines_.get();
  }

  void take_weights(Assembly<T>& assembly, const RadialWeights<T>& weights) {
    const Array& splines = weights.splines();
    const int64_t channels = splines.shape[3];
    job_.intervals = splines.shape[1] - (kSplineTaps - 1);
    job_.weight_rows = splines.shape[0] * splines.shape[1];
    job_.weights.value = assembly.upload_blocks(splines.values.data(), 1,
                                                job_.weight_rows * splines.shape[2], channels);
    job_.pair_tables = assembly.upload(weights.tables.pair_tables);
    if (!weights.factors) return;
    const RadialFactors& given = *weights.factors;
    const std::vector<int> features(given.feature_of_path.begin(), given.feature_of_path.end());
    factors_ = {int(given.feature_count),
                int(given.shared_count),
                int(splines.shape[2]),
                int(given.values.shape[2]),
                features.empty() ? nullptr : assembly.upload(features),
                assembly.upload(given.shared_in_block()),
                assembly.upload_blocks(given.values.values.data(), 1,
                                       std::ssize(given.values.values) / channels, channels),
                0};
  }

  const EdgePasses<T>& passes(const Tile<T>& tile) const {
    return is_message_ ? tile.system.kernels.plain.message : tile.system.kernels.plain.convolution;
  }

  Convolution<T> job_for(const Tile<T>& tile) const {
    const System<T>& system = tile.system;
    Convolution<T> job = job_;
    job.centers = tile.atoms;
    job.offsets = system.edges.offsets;
    job.ends = system.ends;
    job.neighbors = system.neighbors;
    job.species = system.edges.species;
    job.vectors.value = system.vectors;
    if (!job.source.value) job.source.value = this->input(tile) + source_first_;
    return job;
  }

  const bool is_message_;
  int64_t source_first_ = 0;
  Convolution<T> job_{};
  PairFactors<T> factors_{};
  std::shared_ptr<const Routines> routines_;
};

template <class T>
void add_convolution(Assembly<T>& assembly, const Json& fields) {
  const bool is_message = fields["type"].text() == "message";
  const int64_t paths = is_message ? kAny : assembly.array(fields, "paths", {kAny, 6}).shape[0];
  const bool has_rows = !fields.has("source") && fields.has("sources");
  assembly.template add<ConvolutionStep<T>>(
      fields, RadialWeights<T>(assembly, fields, paths),
      has_rows ? assembly.by_element(fields, "sources", {kAny, kAny}) : Array(),
      fields["output"].text());
}

// A FirstLayer, as a convolution and perhaps a linear step. It has one path for each degree.
template <class T>
void add_first_layer(Assembly<T>& assembly, const Json& fields) {
  const int64_t degrees = assembly.array(fields, "paths", {kAny, 6}).shape[0];
  RadialWeights<T> weights(assembly, fields, degrees);
  const int64_t channels = weights.splines().shape[3], elements = assembly.element_count;
  FirstLayer layer;
  if (fields.has("sources"))
    layer.sources = assembly.array(fields, "sources", {elements, channels});
  if (fields.has("matrices")) {
    layer.matrices = assembly.by_element(fields, "matrices", {degrees, channels, kAny});
  }
  const double neighbors = fields["neighbors"].number(), tolerance = fields["tolerance"].positive();
  if (!weights.factors) {
    layer.tables = std::move(weights.tables);
    layer = cheapest_form(std::move(layer), elements, neighbors, tolerance, fields.has("bias"));
    weights.tables = std::move(layer.tables);
  }
  if (!layer.sources.values.empty()) layer.sources.shape = {elements, 1, channels};
  const std::string &output = fields["output"].text(), sums = output + "/sums";
  const bool has_matrices = !layer.matrices.values.empty();
  require(has_matrices || !fields.has("bias"), "a bias needs matrices");
  assembly.template add<ConvolutionStep<T>>(fields, weights, layer.sources,
                                            has_matrices ? sums : output);
  if (!has_matrices) return;
  const Json term =
      Json::object({{"input", sums},
                    {"matrices", assembly.define(output + "/matrices", layer.matrices)},
                    {"components", components_of_degrees(degrees)},
                    {"counts", std::vector<int64_t>(degrees, 1)}});
  add_step(assembly, Json::object({{"type", "linear"},
                                   {"output", output},
                                   {"terms", std::vector{term}},
                                   {"bias", fields.has("bias") ? fields["bias"] : Json()}}));
}

}  // namespace torchmlip
