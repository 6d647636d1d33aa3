# The rows that benchmarks/run.py trains. `fit` follows `njode fit --config`, and DATA stands for --data.
synthetic:
  scores: [test/eval_metric, test/last_value_eval_metric]
  rows:
    black_scholes: {fit: black_scholes/njode, published: "5e-4", seeds: 3, median: true}
    ornstein_uhlenbeck: {fit: ornstein_uhlenbeck/njode, published: "3e-5", seeds: 5, median: true}
    heston: {fit: heston/njode, published: "1.07", seeds: 5, median: true}
    heston_no_feller: {fit: heston_no_feller/njode, published: "0.0983", seeds: 5, median: true}
    regime_switch: {fit: regime_switch/njode, published: "0.0463", seeds: 3, median: true}
    seasonal_drift: {fit: seasonal_drift/njode, published: "0.0215", seeds: 3, median: true}
    seasonal_drift_4pi: {fit: seasonal_drift/njode_4pi, published: "0.02805", seeds: 3, median: true}
    poisson: {fit: poisson/njode, published: "2e-5", seeds: 5, median: true}
    brownian_moments: {fit: brownian_moments/njode, published: "5e-5", seeds: 3, median: true}
    dependent_observations: {fit: dependent_observations/njode, published: "6.2e-4", seeds: 3, median: true}
    fbm: {fit: fbm/pdnjode, published: "5e-3", seeds: 3, median: true}
    correlated_brownian: {fit: correlated_brownian/pdnjode, published: "2.8e-3", seeds: 3, median: true}
    filtering: {fit: filtering/pdnjode, published: "5.4e-4", seeds: 3, median: true}
    time_lag: {fit: time_lag/pdnjode, published: "1.0e-3", seeds: 3, median: true}
    double_pendulum: {fit: double_pendulum/njode, published: "5.1e-2", seeds: 3, median: true}
variants:
  scores: [test/eval_metric, test/last_value_eval_metric, test/variance_error]
  rows:
    fbm_signature_only: {fit: fbm/signature_only, published: "1.0e-2"}
    fbm_recurrent_only: {fit: fbm/recurrent_only, published: "1.1e-2"}
    fbm_neither: {fit: fbm/njode, published: "8.1e-2"}
    no_ode: {fit: black_scholes/direct, published: "1e-2"}
    variance: {fit: brownian/njode}
    variance_by_moments: {fit: brownian/njode_moments}
    noise_adapted: {fit: noisy_brownian/pdnjode}
    noise_equivalent: {fit: noisy_brownian/pdnjode --model.objective.form equivalent}
    noise_original: {fit: noisy_brownian/pdnjode --model.objective.form original}
    noise_2d_adapted: {fit: noisy_brownian/pdnjode_correlated}
    noise_2d_original: {fit: noisy_brownian/pdnjode_correlated --model.objective.form original}
    gru_black_scholes: {fit: black_scholes/gru_ode_bayes}
    gru_ornstein_uhlenbeck: {fit: ornstein_uhlenbeck/gru_ode_bayes, published: "3e-5"}
    gru_heston: {fit: heston/gru_ode_bayes}
    paper_recipe: {fit: black_scholes/njode_paper, published: "7e-4"}
tables:
  scores: [test/mse, test/last_value_mse, test/relative_mse, test/nll, test/coverage_90]
  rows:
    pbcseq: {fit: table/pdnjode --config benchmarks/options/pbcseq.yaml --data.path DATA/tables/pbcseq.csv}
    air_quality: {fit: table/pdnjode --config benchmarks/options/air_quality.yaml --data.path DATA/tables/AirQualityUCI.csv}
    phenobarbital: {fit: table/nesde --config benchmarks/options/phenobarbital.yaml --data.path DATA/tables/phenobarbital.csv}
    remifentanil: {fit: table/nesde --config benchmarks/options/remifentanil.yaml --data.path DATA/tables/remifentanil.csv}
    warfarin: {fit: table/nesde --config benchmarks/options/warfarin.yaml --data.path DATA/tables/warfarin.csv}
control:
  scores: [test/mse, test/kalman_mse, test_ood/mse, test_ood/kalman_mse, test/last_value_mse, test/eigenvalue_error]
  rows:
    complex: {fit: control_complex/nesde --trainer.callbacks+ benchmarks.probes.EigenvalueError, published: "0.176, 0.178"}
    real: {fit: control_real/nesde --trainer.callbacks+ benchmarks.probes.EigenvalueError, published: "0.222, 0.332"}
    complex_pdnjode: {fit: control_complex/pdnjode}
    real_pdnjode: {fit: control_real/pdnjode}
    complex_ode_rnn: {fit: control_complex/ode_rnn}
    complex_latent_ode: {fit: control_complex/latent_ode}
    complex_cru: {fit: control_complex/cru, published: "0.233, 0.584"}
    real_cru: {fit: control_real/cru, published: "0.231, 0.541"}
    complex_lstm: {fit: control_complex/lstm, published: "0.23, 0.589"}
    real_lstm: {fit: control_real/lstm, published: "0.381, 2.354"}
    complex_100: {fit: control_complex/nesde --data.train_size 100}
    complex_200: {fit: control_complex/nesde --data.train_size 200}
    complex_400: {fit: control_complex/nesde --data.train_size 400}
    real_100: {fit: control_real/nesde --data.train_size 100}
    real_200: {fit: control_real/nesde --data.train_size 200}
    real_400: {fit: control_real/nesde --data.train_size 400}
    complex_auto: {fit: control_complex/nesde --model.state_size null --model.complex_pairs auto}
    real_auto: {fit: control_real/nesde --model.state_size null --model.complex_pairs auto}
    imaginary: {fit: control_imaginary/nesde --trainer.callbacks+ benchmarks.probes.EigenvalueError}
    regular: {fit: control_regular/nesde}
    regular_lstm: {fit: control_regular/lstm}
    confounded: {fit: control_regular/nesde --data.feedback 0.8}
    confounded_masked: {fit: "control_regular/nesde --data.feedback 0.8 --model.control_mask [false,true]"}
    complex_sparse_4: {fit: control_complex/nesde --data.train_size 400 --data.train_observations 4}
    complex_sparse_6: {fit: control_complex/nesde --data.train_size 400 --data.train_observations 6}
    complex_sparse_8: {fit: control_complex/nesde --data.train_size 400 --data.train_observations 8}
    complex_sparse_10: {fit: control_complex/nesde --data.train_size 400 --data.train_observations 10}
    real_sparse_4: {fit: control_real/nesde --data.train_size 400 --data.train_observations 4}
    real_sparse_6: {fit: control_real/nesde --data.train_size 400 --data.train_observations 6}
    real_sparse_8: {fit: control_real/nesde --data.train_size 400 --data.train_observations 8}
    real_sparse_10: {fit: control_real/nesde --data.train_size 400 --data.train_observations 10}
control_errors:
  scores: [test/mse_after_1, test/mse_after_2, test/mse_after_3, test/mse_after_5, test/mse_ahead_0, test/mse_ahead_0.5, test/mse_ahead_1, test/mse_ahead_2, test_ood/mse_after_1, test_ood/mse_after_2, test_ood/mse_after_3, test_ood/mse_after_5, test_ood/mse_ahead_0, test_ood/mse_ahead_0.5, test_ood/mse_ahead_1, test_ood/mse_ahead_2]
  rows:
    nesde: {fit: control_complex/nesde --trainer.callbacks+ benchmarks.probes.ErrorBreakdown}
    pdnjode: {fit: control_complex/pdnjode --trainer.callbacks+ benchmarks.probes.ErrorBreakdown}
double_ornstein_uhlenbeck:
  scores: [test/mse, test/last_value_mse, test/nll, test/coverage_90]
  rows:
    nesde: {fit: double_ornstein_uhlenbeck/nesde}
    gru_ode_bayes: {fit: double_ornstein_uhlenbeck/gru_ode_bayes}
lotka_volterra:
  scores: [test/mse, test/nll, test/joint_nll, test/true_sde_mse, test/true_sde_nll, test/true_sde_joint_nll, test/last_value_mse]
  rows:
    cubature: {fit: lotka_volterra/nsde --trainer.callbacks+ benchmarks.probes.JointNLL, published: "0.76, 1.65"}
    linearised: {fit: lotka_volterra/nsde --trainer.callbacks+ benchmarks.probes.JointNLL --model.inference linearised, published: "0.77, 1.79"}
    ode_cubature: {fit: lotka_volterra/nsde --trainer.callbacks+ benchmarks.probes.JointNLL --model.inference ode_cubature, published: "0.82, 1.68"}
    ode_linearised: {fit: lotka_volterra/nsde --trainer.callbacks+ benchmarks.probes.JointNLL --model.inference ode_linearised, published: "0.78, 1.76"}
    monte_carlo: {fit: lotka_volterra/nsde --trainer.callbacks+ benchmarks.probes.JointNLL --model.inference monte_carlo, published: "0.81, 2.38"}
bimodal:
  scores: [test/model_above, test/model_below, test/true_above, test/true_below, test/mse, test/last_value_mse]
  rows:
    nsde: {fit: bimodal/nsde --trainer.callbacks+ benchmarks.probes.Modes}
mocap:
  scores: [test/mse, test/mean_mse, test/last_value_mse, test/coverage_90]
  rows:
    nsde: {fit: mocap/nsde --data.path DATA/mocap35, published: "4.75 best, 6.62 mean", seeds: 10}
physionet:
  scores: [test/mse, test/last_value_mse, test/mean_mse]
  rows:
    pdnjode: {fit: physionet/pdnjode --data.path DATA/physionet2012, published: "1.930e-3", seeds: 3}
    pdnjode_recurrent: {fit: physionet/pdnjode_recurrent --data.path DATA/physionet2012, published: "1.930e-3"}
    njode: {fit: physionet/njode --data.path DATA/physionet2012, published: "1.945e-3"}
    nesde: {fit: physionet/nesde --data.path DATA/physionet2012}
    nsde: {fit: physionet/nsde --data.path DATA/physionet2012}
    gru_ode_bayes: {fit: physionet/gru_ode_bayes --data.path DATA/physionet2012}
    latent_ode: {fit: physionet/latent_ode --data.path DATA/physionet2012, published: "2.231e-3"}
    ode_rnn: {fit: physionet/ode_rnn --data.path DATA/physionet2012}
    cru: {fit: physionet/cru --data.path DATA/physionet2012}
    lstm: {fit: physionet/lstm --data.path DATA/physionet2012}
physionet_hourly:
  scores: [test/mse, test/crps, test/nll, test/varying_nll, test/coverage_90, test/last_value_mse, test/mean_mse]
  rows:
    pdnjode: {fit: physionet_hourly/pdnjode --data.path DATA/physionet2012 --trainer.callbacks+ benchmarks.probes.VaryingNLL, published: "0.286", seeds: 3}
physionet_day:
  scores: [test/mse, test/coverage_90, test/last_value_mse, test/mean_mse]
  rows:
    pdnjode: {fit: physionet_day/pdnjode --data.path DATA/physionet2012, published: "4.81e-3", seeds: 3}
ushcn:
  scores: [test/mse, test/nll, test_300/mse, test_300/nll, test/last_value_mse, test_300/last_value_mse, test/mean_mse, test_300/mean_mse, test/climatology_mse, test/climatology_nll, test_300/climatology_mse, test_300/climatology_nll]
  rows:
    njode: {fit: ushcn/njode --data.path DATA/ushcn/state17_ME.txt.gz}
    pdnjode: {fit: ushcn/pdnjode --data.path DATA/ushcn/state17_ME.txt.gz}
    nesde: {fit: ushcn/nesde --data.path DATA/ushcn/state17_ME.txt.gz}
    nsde: {fit: ushcn/nsde --data.path DATA/ushcn/state17_ME.txt.gz}
    gru_ode_bayes: {fit: ushcn/gru_ode_bayes --data.path DATA/ushcn/state17_ME.txt.gz}
    latent_ode: {fit: ushcn/latent_ode --data.path DATA/ushcn/state17_ME.txt.gz}
lob:
  scores: [test/mse, test/last_value_mse, test/linear_mse, test/f1, test/rule_f1]
  rows:
    pdnjode: {fit: lob/pdnjode --data.path DATA/lob, seeds: 3}
    deeplob: {fit: lob/deeplob --data.path DATA/lob, seeds: 3}
